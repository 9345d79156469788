"""Error-constrained orthogonal matching pursuit (the paper's equation 25)."""

import torch
from torch import Tensor

from .. import checks
from ..kernels.choice import Backend, choose
from ..kernels.contract import unit_atoms
from ..runtime import gradients, memory
from ..runtime.compiling import opaque
from ..runtime.precision import no_autocast
from .arguments import check_max_atoms, check_signals_and_dictionary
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
    signals, dictionary = check_signals_and_dictionary(signals, dictionary)
    atom_limit = check_max_atoms(max_atoms, dictionary)
    tol = checks.number("tol", tol)
    unit_dictionary, norms = unit_atoms(dictionary.detach())

    def code_on(device: torch.device, backend_name: str) -> Codes:
        rows = signals.detach().to(device)
        kernels = choose(backend_name, rows)
        atoms = unit_dictionary.to(device)
        return _code_in_chunks(kernels, rows, atoms, tol=tol, max_atoms=atom_limit)

    with no_autocast(signals.device):
        codes = memory.with_cpu_fallback(code_on, signals.device, backend)
    indices = codes.indices.to(signals.device)
    values = codes.values.to(signals.device)
    counts = codes.counts.to(signals.device)

    # The coefficients are those of unit atoms. Norms that are 1 but for rounding need no division.
    rounding = 4 * torch.finfo(norms.dtype).eps
    if float((norms - 1).abs().max()) > rounding:
        values = values / norms[:, 0][indices]

    def least_squares(signals: Tensor, dictionary: Tensor) -> Tensor:
        return refit(signals[None], dictionary[None], indices=indices[None], counts=counts[None])[0]

    if len(signals) > 0:
        values = gradients.attach(values, least_squares, signals, dictionary)
    return Codes(indices=indices, values=values, counts=counts, atoms=len(dictionary))


def _code_in_chunks(
    backend: Backend, signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int
) -> Codes:
    """Code ``(n, d)`` signals over ``(atoms, d)`` unit atoms, in chunks that fit in memory."""
    atoms = len(dictionary)
    if len(signals) == 0:
        values = signals.new_zeros(0, max_atoms)
        return Codes(indices=values.int(), values=values, counts=values[:, 0].int(), atoms=atoms)

    def code_chunk(start: int, stop: int) -> Codes:
        batch = signals[None, start:stop]
        codes = backend.pursue(batch, dictionary[None], tol=tol, max_atoms=max_atoms)
        return Codes(
            indices=codes.indices[0], values=codes.values[0], counts=codes.counts[0], atoms=atoms
        )

    signal_bytes = backend.bytes_per_signal(dictionary[None], max_atoms)
    chunks = list(memory.in_chunks(code_chunk, len(signals), signal_bytes, signals.device))
    if len(chunks) == 1:
        return chunks[0]
    return Codes(
        indices=torch.cat([chunk.indices for chunk in chunks]),
        values=torch.cat([chunk.values for chunk in chunks]),
        counts=torch.cat([chunk.counts for chunk in chunks]),
        atoms=atoms,
    )
