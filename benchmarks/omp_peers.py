"""The speed of ``omp`` beside SPAMS, scikit-learn and orthogonal-matching-pursuit-gpu.

Each peer is tried with several settings, and keeps its fastest. No result is made dense on the
clock unless the peer itself does that.
"""

import importlib.util
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from common import Bench
from timing import best_times
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.evaluation.tables import markdown
from alsb_torch.runtime import devices
from alsb_torch.sparse.dictionaries import overcomplete_dct

CASES = (("Barbara", 5417.0), ("House", 5417.0), ("Barbara", 640.0))  # the image, and `tol`
MAX_ATOMS = 48  # more than any of these patches needs
OURS = "alsb_torch"

Coder = Callable[[], Any]  # returns the codes (signals, atoms), in its library's own type


@dataclass(frozen=True)
class Task:
    """To code ``signals`` (N, 64) over ``atoms`` (256, 64), to a squared residual of ``tol``."""

    signals: Tensor
    atoms: Tensor
    tol: float


@dataclass(frozen=True)
class Performance:
    """One timed run of a coder, with the means over the signals of what it achieved."""

    coder: Coder
    seconds: float
    atom_count: float
    squared_residual: float


def _spams(task: Task) -> dict[str, Coder]:
    """Return SPAMS in single and in double precision. It takes signals and atoms as columns."""
    import spams

    def code(signals: np.ndarray, atoms: np.ndarray) -> Any:
        threads = torch.get_num_threads()
        return spams.omp(signals, atoms, L=MAX_ATOMS, eps=task.tol, numThreads=threads).T

    coders: dict[str, Coder] = {}
    for dtype in ("float32", "float64"):
        signals = np.asfortranarray(task.signals.cpu().numpy().T, dtype)
        atoms = np.asfortranarray(task.atoms.cpu().numpy().T, dtype)
        coders[dtype] = partial(code, signals, atoms)
    return coders


def _scikit_learn(task: Task) -> dict[str, Coder]:
    """Return scikit-learn in one process, and in as many as torch has threads."""
    from joblib import Parallel, delayed
    from sklearn.linear_model import orthogonal_mp_gram

    task = replace(task, signals=task.signals.cpu())
    atoms = task.atoms.cpu().numpy()

    def code(signals: Tensor, processes: int) -> Any:
        gram = atoms @ atoms.T
        pursuit = delayed(orthogonal_mp_gram)
        chunks = np.array_split(signals.numpy(), 4 * processes)
        calls = (
            pursuit(gram, atoms @ chunk.T, tol=task.tol, norms_squared=(chunk * chunk).sum(1))
            for chunk in chunks
        )
        return np.concatenate(Parallel(processes)(calls), axis=1).T

    coders: dict[str, Coder] = {}
    for processes in {1, torch.get_num_threads()}:
        code_signals = partial(code, processes=processes)
        coders[f"{processes} processes"] = partial(_code_above_tolerance, task, code_signals)
    return coders


def _omp_gpu(task: Task) -> dict[str, Coder]:
    """Return orthogonal-matching-pursuit-gpu with each of its algorithms that suits the device."""
    from orthogonal_matching_pursuit_gpu import run_omp

    on_gpu = task.signals.is_cuda
    algorithms = ["v0"] if on_gpu else ["v0", "v0_blas"]
    chunk_size = 16384 if on_gpu else 512

    def code(signals: Tensor, algorithm: str) -> Tensor:
        atoms = task.atoms.double().T
        settings = {"tol": task.tol, "normalize": False, "fit_intercept": False, "alg": algorithm}
        chunks = signals.double().split(chunk_size)
        return torch.cat([run_omp(atoms, chunk, MAX_ATOMS, **settings) for chunk in chunks])

    coders: dict[str, Coder] = {}
    for algorithm in algorithms:
        code_signals = partial(code, algorithm=algorithm)
        coders[algorithm] = partial(_code_above_tolerance, task, code_signals)
    return coders


def _code_above_tolerance(task: Task, code_signals: Callable[[Tensor], Any]) -> Tensor:
    """Return dense codes, asking ``code_signals`` only for the signals that need an atom.

    Two of the peers would give every signal at least one atom, and so do needless work.
    """
    needs_atoms = task.signals.square().sum(1) > task.tol
    dense = task.signals.new_zeros(len(task.signals), len(task.atoms))
    codes = code_signals(task.signals[needs_atoms])
    dense[needs_atoms] = torch.as_tensor(codes).to(dense)
    return dense


# By the name of its module, each peer's coders for a task.
PEERS = {"spams": _spams, "sklearn": _scikit_learn, "orthogonal_matching_pursuit_gpu": _omp_gpu}


def compare(bench: Bench) -> str:
    """Return a table of the time, sparsity and residual of every installed coder in each case."""
    warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended")
    installed = [peer for peer in PEERS if importlib.util.find_spec(peer) is not None]
    atoms = overcomplete_dct(8, 256).float().to(bench.device)

    rows = [["patches", "coder", "ms", "× ours", "atoms", "residual", "matches ours"]]
    for image, tol in CASES:
        signals = _mean_free_patches(bench.images[image]).to(bench.device)
        task = Task(signals, atoms, tol)
        our_coder = partial(alsb.omp, signals, atoms, tol=tol, max_atoms=MAX_ATOMS)
        performances = {OURS: _measure(our_coder, task)}
        for peer in installed:
            setting, performance = _fastest_setting(peer, task)
            performances[f"{peer} ({setting})"] = performance
        performances = _repeat_quick_coders(performances, bench)
        for name, performance in performances.items():
            rows.append([f"{image}, tol {tol:g}", name, *_cells(performance, performances[OURS])])

    notes = [f"\n{peer} is not installed\n" for peer in PEERS if peer not in installed]
    return markdown(rows) + "".join(notes)


def _mean_free_patches(image: Tensor) -> Tensor:
    """Return every 8×8 patch of an image less its mean, in grey levels of 255, as ``(N, 64)``."""
    patches = (255 * image).unfold(0, 8, 1).unfold(1, 8, 1).reshape(-1, 64)
    return patches - patches.mean(1, keepdim=True)


def _measure(coder: Coder, task: Task) -> Performance:
    """Time a coder once, and judge its codes off the clock."""
    began = devices.clock(task.signals.device)
    codes = coder()
    seconds = devices.clock(task.signals.device) - began

    if isinstance(codes, alsb.Codes):
        codes = codes.to_dense()
    elif hasattr(codes, "toarray"):  # a sparse matrix of SciPy's
        codes = codes.toarray()
    dense = torch.as_tensor(codes).to(task.signals)
    atom_counts = (dense != 0).sum(1).float()
    squared_residuals = (task.signals - dense @ task.atoms).square().sum(1)
    return Performance(
        coder=coder,
        seconds=seconds,
        atom_count=float(atom_counts.mean()),
        squared_residual=float(squared_residuals.mean()),
    )


def _fastest_setting(peer: str, task: Task) -> tuple[str, Performance]:
    """Try each of a peer's settings once, and return the fastest one's name and performance."""
    sample = replace(task, signals=task.signals[::100])
    for coder in PEERS[peer](sample).values():
        coder()  # loads the peer, and starts its processes
    performances = {setting: _measure(coder, task) for setting, coder in PEERS[peer](task).items()}
    fastest = min(performances, key=lambda setting: performances[setting].seconds)
    return fastest, performances[fastest]


def _repeat_quick_coders(
    performances: dict[str, Performance], bench: Bench
) -> dict[str, Performance]:
    """Repeat our coder and those that took under a second, and keep the least time of each."""
    quick = {}
    for name, performance in performances.items():
        if name == OURS or performance.seconds < 1:
            quick[name] = performance.coder
    repeated = dict(performances)
    for name, seconds in best_times(quick, bench.device, 3 * bench.rounds).items():
        first = performances[name]
        repeated[name] = replace(first, seconds=min(seconds, first.seconds))
    return repeated


def _cells(performance: Performance, ours: Performance) -> list[str]:
    """Return a coder's cells of the table."""
    # SPAMS picks the atom that lowers the residual most, so it needs slightly fewer.
    matches = np.allclose(
        [performance.atom_count, performance.squared_residual],
        [ours.atom_count, ours.squared_residual],
        rtol=0.05,
    )
    return [
        f"{1000 * performance.seconds:.1f}",
        f"{performance.seconds / ours.seconds:.1f}",
        f"{performance.atom_count:.3f}",
        f"{performance.squared_residual:.0f}",
        "yes" if matches else "NO",
    ]
