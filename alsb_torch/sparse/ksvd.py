"""Dictionary learning by approximate K-SVD (the paper's equation 26)."""

import torch
from torch import Tensor

from .. import checks
from ..kernels.choice import Backend, choose
from ..kernels.contract import unit_atoms
from ..kernels.patches import Signals
from ..runtime import memory
from ..runtime.compiling import opaque
from ..runtime.precision import no_autocast
from .arguments import check_arguments


@opaque
@torch.no_grad()
def ksvd(
    signals: Tensor,
    dictionary: Tensor,
    tol: float = 0.0,
    iterations: int = 10,
    max_atoms: int | None = None,
    *,
    backend: str = "auto",
) -> Tensor:
    """Return an ``(atoms, d)`` dictionary of unit-norm atoms that codes ``signals`` more sparsely.

    Each iteration codes the signals xᵢ as :func:`omp` does, and then updates all atoms at once to
    lower ``Σᵢ ‖xᵢ − codeᵢ · dictionary‖²``. Unused and duplicate atoms are replaced by the signals
    that were hardest to code. Nothing is random, and the result carries no gradient.

    Args:
        signals: ``(n, d)``. They decide the device and dtype; half precision gives float32.
        dictionary: ``(atoms, d)``, the atoms to start from.
        tol: the bound on each signal's squared residual.
        iterations: the number of sweeps over the signals.
        max_atoms: the most atoms for one signal; by default, as many as can be independent.
        backend: ``"auto"``, ``"torch"``, ``"numba"`` or ``"triton"``.

    >>> signals = torch.tensor([[3.0, 4.0], [-6.0, -8.0]])
    >>> ksvd(signals, torch.tensor([[1.0, 0.0]]), iterations=1)
    tensor([[0.6000, 0.8000]])
    """
    signals, dictionary, atom_limit = check_arguments(signals, dictionary, max_atoms)
    tol = checks.number("tol", tol)
    checks.integer("iterations", iterations, 0)
    if len(signals) == 0:
        iterations = 0

    def learn_on(device: torch.device, backend_name: str) -> Tensor:
        batch = signals.detach().to(device).contiguous()[None]
        atoms, _ = unit_atoms(dictionary.to(device))
        atoms = atoms[None]
        kernels = choose(backend_name, batch).for_pursuit(atoms, atom_limit)
        for _ in range(iterations):
            atoms = sweep(kernels, batch, atoms, tol=tol, max_atoms=atom_limit)
        return atoms[0].contiguous().to(signals.device)

    with no_autocast(signals.device):
        return memory.with_cpu_fallback(learn_on, signals.device, backend)


def sweep(
    backend: Backend, signals: Tensor, dictionary: Tensor, tol: float, max_atoms: int
) -> Tensor:
    """Return the ``(batch, atoms, d)`` unit dictionaries after one iteration of K-SVD.

    It codes the ``(batch, n, d)`` signals, updates all atoms, and replaces the stale ones.
    """
    update = backend.learn(signals, dictionary, tol=tol, max_atoms=max_atoms)
    return backend.replace_stale(update, Signals.listed(signals))
