"""Error-constrained orthogonal matching pursuit (the paper's equation 25)."""

import torch
from torch import Tensor

from .. import checks
from ..kernels.choice import choose
from ..kernels.contract import unit_atoms
from ..kernels.reference.learning import join_chunks
from ..runtime import gradients, memory
from ..runtime.compiling import opaque
from ..runtime.precision import no_autocast
from .arguments import check_arguments
from .codes import Codes, refit


@opaque
def omp(
    signals: Tensor,
    dictionary: Tensor,
    tol: float = 0.0,
    max_atoms: int | None = None,
    *,
    backend: str = "auto",
) -> Codes:
    """Code each signal with as few atoms as bring ``‖signal − code · dictionary‖²`` to ``tol``.

    A pursuit also ends at ``max_atoms``, or when no atom can lower the residual. The
    coefficients are differentiable in the signals and the dictionary, for the chosen atoms.

    Args:
        signals: ``(n, d)``. They decide the device and dtype; half precision gives float32.
        dictionary: ``(atoms, d)``. Atoms of any norm compete by direction alone.
        tol: the bound on the squared residual.
        max_atoms: the most atoms for one signal; by default, as many as can be independent.
        backend: ``"auto"``, ``"torch"``, ``"numba"`` or ``"triton"``.

    >>> omp(torch.tensor([[3.0, 0.1, -2.0]]), torch.eye(3), tol=0.5).to_dense()
    tensor([[ 3.,  0., -2.]])
    """
    gradients.refuse_other_modes()
    signals, dictionary, atom_limit = check_arguments(signals, dictionary, max_atoms)
    tol = checks.number("tol", tol)
    unit_dictionary, norms = unit_atoms(dictionary.detach())
    if len(signals) == 0:
        choose(backend, signals)  # which checks the name
        values = signals.new_zeros(0, atom_limit)
        return Codes(values.int(), values, counts=values[:, 0].int(), atoms=len(dictionary))

    def code_on(device: torch.device, backend_name: str) -> list[Codes]:
        """Return the codes of each chunk of signals that fits in memory, as a batch of one."""
        rows = signals.detach().to(device)[None]
        atoms = unit_dictionary.to(device)[None]
        kernels = choose(backend_name, rows)

        def code_chunk(start: int, stop: int) -> Codes:
            return kernels.pursue(rows[:, start:stop], atoms, tol=tol, max_atoms=atom_limit)

        signal_bytes = kernels.bytes_per_signal(atoms, atom_limit)
        return list(memory.in_chunks(code_chunk, len(signals), signal_bytes, device))

    with no_autocast(signals.device):
        chunks = memory.with_cpu_fallback(code_on, signals.device, backend)
    indices = join_chunks([chunk.indices for chunk in chunks])[0].to(signals.device)
    values = join_chunks([chunk.values for chunk in chunks])[0].to(signals.device)
    counts = join_chunks([chunk.counts for chunk in chunks])[0].to(signals.device)

    # The coefficients are those of unit atoms. Norms that are 1 but for rounding need no division.
    rounding = 4 * torch.finfo(norms.dtype).eps
    if float((norms - 1).abs().max()) > rounding:
        values = values / norms[:, 0][indices]

    def least_squares(signals: Tensor, dictionary: Tensor) -> Tensor:
        return refit(signals[None], dictionary[None], indices=indices[None], counts=counts[None])[0]

    values = gradients.attach(values, least_squares, signals, dictionary)
    return Codes(indices=indices, values=values, counts=counts, atoms=len(dictionary))
