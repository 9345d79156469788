"""Recover images from compressive-sensing measurements, with no training.

>>> import torch
>>> import alsb_torch as alsb
>>> image = torch.linspace(0, 1, 40).expand(40, 40)
>>> op = alsb.BlockCS.gaussian(subrate=0.3)
>>> result = alsb.solve(op(image), op, size=(40, 40), preset="fast")
>>> bool(alsb.metrics.psnr(result.image, image) > 40)
True
"""

import importlib
from typing import TYPE_CHECKING, Any

from .config import PRESETS, Config, Schedule

if TYPE_CHECKING:
    from . import metrics
    from .evaluation.comparison import evaluate
    from .instruments.acquisition import Acquisition
    from .loading import load
    from .operators.adaptive import AdaptiveCS
    from .operators.blocks import BlockCS
    from .operators.fourier import FourierCS
    from .operators.hadamard import HadamardCS
    from .operators.kspace import KSpaceCS
    from .operators.linear import LinearCS
    from .operators.noncartesian import NonCartesianCS
    from .operators.per_image import PerImage
    from .operators.pixels import PixelCS
    from .operators.scrambled import ScrambledCS
    from .operators.snapshot import SnapshotCS
    from .presets import preset
    from .priors.contract import Prior
    from .progress import Progress
    from .recovery import ALSB, calibrate, recover
    from .solvers.stages import Stage
    from .solvers.units import Calibration
    from .solving import Result, solve
    from .sparse.codes import Codes
    from .sparse.ksvd import ksvd
    from .sparse.omp import omp
    from .validation.scoring import validate

__version__ = "0.2.0"
__all__ = [
    "ALSB",
    "PRESETS",
    "Acquisition",
    "AdaptiveCS",
    "BlockCS",
    "Calibration",
    "Codes",
    "Config",
    "FourierCS",
    "HadamardCS",
    "KSpaceCS",
    "LinearCS",
    "NonCartesianCS",
    "PerImage",
    "PixelCS",
    "Prior",
    "Progress",
    "Result",
    "Schedule",
    "ScrambledCS",
    "SnapshotCS",
    "Stage",
    "calibrate",
    "evaluate",
    "ksvd",
    "load",
    "metrics",
    "omp",
    "preset",
    "recover",
    "solve",
    "validate",
]

# Names load on first use, so that `alsb --help` does not wait for torch.
_HOMES = {
    "ALSB": "recovery",
    "Acquisition": "instruments.acquisition",
    "AdaptiveCS": "operators.adaptive",
    "BlockCS": "operators.blocks",
    "Calibration": "solvers.units",
    "Codes": "sparse.codes",
    "FourierCS": "operators.fourier",
    "HadamardCS": "operators.hadamard",
    "KSpaceCS": "operators.kspace",
    "LinearCS": "operators.linear",
    "NonCartesianCS": "operators.noncartesian",
    "PerImage": "operators.per_image",
    "PixelCS": "operators.pixels",
    "Prior": "priors.contract",
    "Progress": "progress",
    "Result": "solving",
    "ScrambledCS": "operators.scrambled",
    "SnapshotCS": "operators.snapshot",
    "Stage": "solvers.stages",
    "calibrate": "recovery",
    "evaluate": "evaluation.comparison",
    "ksvd": "sparse.ksvd",
    "load": "loading",
    "omp": "sparse.omp",
    "preset": "presets",
    "recover": "recovery",
    "solve": "solving",
    "validate": "validation.scoring",
}
_MODULES = ("baselines", "datasets", "deepinv", "metrics")


def __getattr__(name: str) -> Any:
    """Import a public module, or the module that holds a public name."""
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in _HOMES:
        home = importlib.import_module(f".{_HOMES[name]}", __name__)
        return getattr(home, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, "__version__"})
