"""``omp`` beside SPAMS, scikit-learn and orthogonal-matching-pursuit-gpu.

Each peer is tried with several settings, and keeps its fastest. No result is made dense on the
clock unless the peer itself does that.
"""

import importlib.util
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from common import Bench
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.experiments.tables import markdown
from alsb_torch.experiments.timing import best_times
from alsb_torch.sparse.dictionaries import overcomplete_dct

CASES = (("Barbara", 5417.0), ("House", 5417.0), ("Barbara", 640.0))
MAX_ATOMS = 48  # more than any of these patches needs
Jobs = dict[str, Callable[[], Any]]


def _spams(signals: Tensor, atoms: Tensor, tol: float) -> Jobs:
    import spams

    def job(dtype: str) -> Callable[[], Any]:
        x, d = (np.asfortranarray(t.cpu().numpy().T, dtype) for t in (signals, atoms))
        return lambda: spams.omp(x, d, L=MAX_ATOMS, eps=tol, numThreads=torch.get_num_threads()).T

    return {dtype: job(dtype) for dtype in ("float32", "float64")}


def _only_above(tol: float, signals: Tensor, atoms: int, code: Callable[[Tensor], Any]) -> Tensor:
    """These peers give every signal an atom, so they are spared the signals that need none."""
    active = signals.square().sum(1) > tol
    dense = signals.new_zeros(len(signals), atoms)
    dense[active] = torch.as_tensor(code(signals[active])).to(dense)
    return dense


def _scikit_learn(signals: Tensor, atoms: Tensor, tol: float) -> Jobs:
    from joblib import Parallel, delayed
    from sklearn.linear_model import orthogonal_mp_gram

    d = atoms.cpu().numpy()

    def code(workers: int, rows: Tensor) -> Any:
        parts = Parallel(workers)(
            delayed(orthogonal_mp_gram)(d @ d.T, d @ x.T, tol=tol, norms_squared=(x * x).sum(1))
            for x in np.array_split(rows.numpy(), 4 * workers)
        )
        return np.concatenate(parts, 1).T

    return {
        f"{n} processes": partial(_only_above, tol, signals.cpu(), len(d), partial(code, n))
        for n in {1, torch.get_num_threads()}
    }


def _omp_gpu(signals: Tensor, atoms: Tensor, tol: float) -> Jobs:
    from orthogonal_matching_pursuit_gpu import run_omp

    def code(algorithm: str, rows: Tensor) -> Tensor:
        settings = {"tol": tol, "normalize": False, "fit_intercept": False, "alg": algorithm}
        chunks = rows.double().split(16384 if rows.is_cuda else 512)
        return torch.cat([run_omp(atoms.double().T, x, MAX_ATOMS, **settings) for x in chunks])

    return {
        name: partial(_only_above, tol, signals, len(atoms), partial(code, name))
        for name in (["v0"] if signals.is_cuda else ["v0", "v0_blas"])
    }


PEERS = {"spams": _spams, "sklearn": _scikit_learn, "orthogonal_matching_pursuit_gpu": _omp_gpu}


def _quality(codes: Any, signals: Tensor, atoms: Tensor) -> tuple[float, float]:
    """Return the mean atom count and the mean squared residual."""
    if isinstance(codes, alsb.Codes):
        codes = codes.to_dense()
    dense = torch.as_tensor(codes.toarray() if hasattr(codes, "toarray") else codes).to(signals)
    residuals = (signals - dense @ atoms).square().sum(1)
    return float((dense != 0).sum(1).float().mean()), float(residuals.mean())


def _once(jobs: Jobs, results: dict[str, Any], device: torch.device) -> dict[str, float]:
    """Time each job once, and keep what it returns."""

    def keep(name: str) -> None:
        results[name] = jobs[name]()

    return best_times({name: partial(keep, name) for name in jobs}, device, 1)


def compare(bench: Bench) -> str:
    """Return the table."""
    warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended")
    atoms = overcomplete_dct(8, 256).float().to(bench.device)
    absent = [name for name in PEERS if importlib.util.find_spec(name) is None]
    rows = [["patches", "coder", "ms", "× ours", "atoms", "residual", "matches ours"]]
    for name, tol in CASES:
        patches = (255 * bench.images[name]).unfold(0, 8, 1).unfold(1, 8, 1).reshape(-1, 64)
        signals = (patches - patches.mean(1, keepdim=True)).to(bench.device)
        jobs: Jobs = {"alsb_torch": partial(alsb.omp, signals, atoms, tol, MAX_ATOMS)}
        results: dict[str, Any] = {}
        times = _once(jobs, results, bench.device)
        for peer in (peer for peer in PEERS if peer not in absent):
            # A few signals first: they load the peer and start its worker processes.
            best_times(PEERS[peer](signals[::100], atoms, tol), bench.device, 1)
            tried = {f"{peer} ({k})": job for k, job in PEERS[peer](signals, atoms, tol).items()}
            trial = _once(tried, results, bench.device)
            fastest = min(trial, key=trial.__getitem__)
            jobs[fastest], times[fastest] = tried[fastest], trial[fastest]
        found = {coder: _quality(results[coder], signals, atoms) for coder in jobs}
        quick = {coder: jobs[coder] for coder, seconds in times.items() if seconds < 1}
        quick["alsb_torch"] = jobs["alsb_torch"]
        again = best_times(quick, bench.device, 3 * bench.rounds)
        times = {coder: min(seconds, again.get(coder, seconds)) for coder, seconds in times.items()}
        for coder, seconds in times.items():
            # SPAMS picks the atom that lowers the residual most, so it needs slightly fewer.
            same = np.allclose(found[coder], found["alsb_torch"], rtol=0.05)
            figures = 1000 * seconds, seconds / times["alsb_torch"]
            rows.append(
                [f"{name}, tol {tol:g}", coder, *(f"{value:.1f}" for value in figures)]
                + [f"{found[coder][0]:.3f}", f"{found[coder][1]:.0f}", "yes" if same else "NO"]
            )
    return markdown(rows) + "".join(f"\n{name} is not installed" for name in absent)
