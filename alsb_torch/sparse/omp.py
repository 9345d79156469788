"""Error-constrained orthogonal matching pursuit (the paper's equation 25)."""

import torch
from torch import Tensor

from .. import checks
from ..kernels import choice
from ..kernels.contract import unit_atoms
from ..runtime import gradients, memory
from ..runtime.compiling import opaque
from ..runtime.precision import convert, no_autocast, working_dtype
from .codes import Codes, refit


def check_problem(
    signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int | None
) -> tuple[Tensor, Tensor, float, int]:
    """Check the arguments of ``omp`` and ``ksvd``, and return them ready for use."""
    signals = checks.tensor("signals", signals, "n, d")
    dictionary = checks.tensor("dictionary", dictionary, "atoms, d")
    if dictionary.shape[1] != signals.shape[1] or dictionary.numel() == 0:
        raise ValueError(
            f"dictionary must have shape (atoms, {signals.shape[1]}), with atoms as rows, to fit "
            f"signals {tuple(signals.shape)}; got {tuple(dictionary.shape)}"
        )
    signals = signals.to(working_dtype(signals))
    dictionary = convert(dictionary, signals)
    largest = (torch.finfo(signals.dtype).max / signals.shape[1]) ** 0.5
    for name, tensor in (("signals", signals), ("dictionary", dictionary)):
        if (peak := checks.finite(name, tensor)) > largest:
            raise ValueError(f"{name} is too large to square in {signals.dtype}, got {peak:g}")
    room = min(dictionary.shape)
    if max_atoms is not None:
        room = min(room, checks.integer("max_atoms", max_atoms, 1))
    return signals, dictionary, checks.number("tol", tol), room


def _code(signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int, name: str) -> Codes:
    backend = choice.for_sizes(choice.choose(name, signals), signals, len(dictionary), max_atoms)

    def chunk(start: int, stop: int) -> tuple[Tensor, ...]:
        part = signals[None, start:stop]
        codes = backend.pursue(part, dictionary[None], tol, max_atoms)
        return codes.indices[0], codes.values[0], codes.counts[0]

    cost = backend.bytes_per_signal(dictionary[None], max_atoms)
    parts = list(memory.in_chunks(chunk, len(signals), cost, signals.device))
    if not parts:
        empty = signals.new_zeros(0, max_atoms)
        return Codes(empty.int(), empty, empty[:, 0].int(), len(dictionary))
    indices, values, counts = (
        parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    )
    return Codes(indices, values, counts, len(dictionary))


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
    signals, dictionary, tol, room = check_problem(signals, dictionary, tol, max_atoms)
    with no_autocast(signals.device):
        units, norms = unit_atoms(dictionary.detach())
        codes = memory.with_cpu_fallback(
            lambda device, name: _code(
                signals.detach().to(device), units.to(device), tol, room, name
            ),
            signals.device,
            backend,
        )
    indices, values, counts = (
        t.to(signals.device) for t in (codes.indices, codes.values, codes.counts)
    )
    if float((norms - 1).abs().max()) > 4 * torch.finfo(norms.dtype).eps:
        values = values / norms[:, 0][indices]

    def replay(signals: Tensor, dictionary: Tensor) -> Tensor:
        return refit(signals[None], dictionary[None], indices[None], counts[None])[0]

    if len(signals):
        values = gradients.attach(values, replay, signals, dictionary)
    return Codes(indices, values, counts, len(dictionary))
