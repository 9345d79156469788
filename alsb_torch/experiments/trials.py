"""Single recoveries of the paper's images, each done once and kept."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import metrics
from ..kernels.patches import PatchGrid
from ..operators.blocks import BlockCS
from ..recovery import Progress
from ..sparse.dictionaries import overcomplete_dct
from ..sparse.ksvd import ksvd
from .evaluation import warm_up
from .methods import Method
from .store import Result, Store

_QUICK_SIDE = 64
_QUICK = {"iterations": 4, "sweeps": 1}


@dataclass(frozen=True)
class Trial:
    """One recovery and its scores. Baselines have no curve and no dictionary."""

    image: Tensor
    psnr: float
    fsim: float
    seconds: float
    curve: list[float]
    dictionary: Tensor


class Trials:
    """Runs recoveries on demand. ``quick`` takes central crops and a few iterations."""

    def __init__(
        self,
        images: Mapping[str, Tensor],
        store: Store,
        device: torch.device,
        quick: bool,
        announce: Callable[[str], None],
    ) -> None:
        self.images = {name: _centre(x) if quick else x for name, x in images.items()}
        self.device, self.quick = device, quick
        self._store, self._announce = store, announce
        self._warm: set[str] = set()

    def __call__(self, name: str, subrate: float, method: str = "paper", **changes: Any) -> Trial:
        """Recover an image with a baseline, or a preset with some settings changed."""
        runner = Method.named(method, self.device, **(_QUICK if self.quick else {}), **changes)
        truth = self.images[name]

        def compute() -> Result:
            self._announce(f"{name} at {subrate:.0%}, {method} {' '.join(changes)}".strip())
            if method not in self._warm:
                warm_up(runner)
                self._warm.add(method)
            return _run(runner, subrate, truth)

        found = self._store.get([runner, subrate, truth], compute)
        image, dictionary = (torch.from_numpy(found[key]) for key in ("image", "dictionary"))
        scores = (found[key] for key in ("psnr", "fsim", "seconds"))
        return Trial(
            image, next(scores), next(scores), next(scores), list(found["curve"]), dictionary
        )

    def global_dictionary(self, without: str) -> Tensor:
        """Learn the paper's 64×256 dictionary from all images but one."""
        others = [image for name, image in self.images.items() if name != without]

        def compute() -> Result:
            grids = [PatchGrid((x.shape[0], x.shape[1]), 8, 2) for x in others]
            patches = torch.cat(
                [g.unfold(g.pad(x[None]))[0] for g, x in zip(grids, others, strict=True)]
            )
            signals, first = patches - patches.mean(1, keepdim=True), overcomplete_dct(8, 256)
            sweeps = 2 if self.quick else 40
            return {"atoms": ksvd(signals, first, 5417 / 255**2, sweeps, 32).numpy()}

        return torch.from_numpy(self._store.get(["global", others], compute)["atoms"])


def _centre(image: Tensor) -> Tensor:
    top, left = (max(length - _QUICK_SIDE, 0) // 2 for length in image.shape)
    return image[top : top + _QUICK_SIDE, left : left + _QUICK_SIDE]


def _run(method: Method, subrate: float, truth: Tensor) -> Result:
    def psnr(image: Tensor) -> float:
        return float(metrics.psnr(image.cpu().clamp(0, 1), truth))

    op = BlockCS.gaussian(subrate)
    seen: list[Progress] = []  # scored afterwards, off the clock
    outcome = method(op(truth), op, (truth.shape[0], truth.shape[1]), callback=seen.append)
    return {
        "image": outcome.image.numpy(),
        "psnr": psnr(outcome.image),
        "fsim": float(metrics.fsim(outcome.image, truth)),
        "seconds": outcome.seconds,
        "curve": [psnr(step.start) for step in seen[:1]] + [psnr(step.image) for step in seen],
        "dictionary": (seen[-1].dictionary.cpu() if seen else torch.empty(0)).numpy(),
    }
