"""The recoveries behind the paper's tables and figures, each computed once and then stored."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchvision.transforms.functional import center_crop

from .. import metrics
from ..methods import Method
from ..operators.blocks import BlockCS
from ..recovery import Progress
from ..sparse.dictionaries import overcomplete_dct
from ..sparse.ksvd import ksvd
from .protocol import warm_up
from .store import Result, Store

# A quick run only shows that everything works.
_QUICK_CROP = 64  # pixels along each side
_QUICK_SETTINGS = {"iterations": 4, "sweeps": 1}
_QUICK_GLOBAL_SWEEPS = 2

# The global dictionary has the shape and the tolerance of the preset `paper`.
_PATCH_SIZE = 8
_ATOMS = 256
_TOLERANCE = 5417 / 255**2  # a patch's squared residual: (1.15 σ)² a pixel, for σ = 8 grey levels
_MOST_ATOMS_A_PATCH = 32
_TRAINING_STRIDE = 2  # pixels between the patches that it learns from
_GLOBAL_SWEEPS = 40  # of K-SVD


@dataclass(frozen=True)
class ScoredRecovery:
    """A recovered image with its scores against the original.

    Attributes:
        image: ``(H, W)``.
        curve: the PSNR of the start and after each iteration. It is empty for a baseline.
        dictionary: the final ``(atoms, patch_size²)``. It is empty for a baseline.
    """

    image: Tensor
    psnr: float
    fsim: float
    seconds: float
    curve: list[float]
    dictionary: Tensor


class Reproduction:
    """The paper's experiments on its images, run when their results are first asked for.

    Args:
        images: the originals by name, each ``(H, W)`` in [0, 1].
        store: keeps the results, for the tables that share them and for a later run.
        quick: whether to take only central crops, a few iterations and one subrate.
        announce: is told of each recovery before it runs.
    """

    def __init__(
        self,
        images: Mapping[str, Tensor],
        store: Store,
        device: torch.device,
        quick: bool,
        announce: Callable[[str], None],
    ) -> None:
        if quick:
            images = {name: center_crop(image, _QUICK_CROP) for name, image in images.items()}
        self.images = images
        self.subrates = (0.3,) if quick else (0.2, 0.3, 0.4)
        self.device = device
        self.quick = quick
        self._store = store
        self._announce = announce
        self._warm_methods: set[str] = set()

    def recover(
        self, image_name: str, subrate: float, method_name: str = "paper", **changes: Any
    ) -> ScoredRecovery:
        """Return an image as recovered by a baseline, or by a preset with ``changes`` made to it.

        The image is measured without noise, in 32×32 blocks, with the seed-0 Gaussian matrix.
        """
        settings = _QUICK_SETTINGS | changes if self.quick else changes
        method = Method.named(method_name, self.device, **settings)
        original = self.images[image_name]

        def compute() -> Result:
            variant = " ".join([method_name, *changes])
            self._announce(f"{image_name} at {subrate:.0%}, {variant}")
            if method_name not in self._warm_methods:
                warm_up(method)
                self._warm_methods.add(method_name)
            return _recover_and_score(method, subrate, original)

        result = self._store.get([method, subrate, original], compute)
        return ScoredRecovery(
            image=torch.from_numpy(result["image"]),
            psnr=result["psnr"],
            fsim=result["fsim"],
            seconds=result["seconds"],
            curve=list(result["curve"]),
            dictionary=torch.from_numpy(result["dictionary"]),
        )

    def global_dictionary(self, without: str) -> Tensor:
        """Return a dictionary ``(256, 64)`` learned from all the originals but the one named."""
        others = [image for name, image in self.images.items() if name != without]
        sweeps = _QUICK_GLOBAL_SWEEPS if self.quick else _GLOBAL_SWEEPS

        def compute() -> Result:
            return {"atoms": _learn_dictionary(others, sweeps).numpy()}

        result = self._store.get(["global", others], compute)
        return torch.from_numpy(result["atoms"])


def _recover_and_score(method: Method, subrate: float, original: Tensor) -> Result:
    """Measure and recover an image, and return the fields of a :class:`ScoredRecovery`."""

    def psnr(image: Tensor) -> float:
        return float(metrics.psnr(image.cpu().clamp(0, 1), original))

    op = BlockCS.gaussian(subrate)
    height, width = original.shape
    iterations: list[Progress] = []  # scored afterwards, so that scoring is not timed
    outcome = method(op(original), op, (height, width), callback=iterations.append)

    curve = []
    dictionary = torch.empty(0)
    if iterations:
        curve.append(psnr(iterations[0].start))
        curve += [psnr(progress.image) for progress in iterations]
        dictionary = iterations[-1].dictionary.cpu()
    return {
        "image": outcome.image.numpy(),
        "psnr": psnr(outcome.image),
        "fsim": float(metrics.fsim(outcome.image, original)),
        "seconds": outcome.seconds,
        "curve": curve,
        "dictionary": dictionary.numpy(),
    }


def _learn_dictionary(images: Sequence[Tensor], sweeps: int) -> Tensor:
    """Return the atoms that K-SVD learns from the images' mean-free patches, from a DCT start."""
    patches = torch.cat([_training_patches(image) for image in images])
    return ksvd(
        signals=patches - patches.mean(1, keepdim=True),
        dictionary=overcomplete_dct(_PATCH_SIZE, _ATOMS),
        tol=_TOLERANCE,
        iterations=sweeps,
        max_atoms=_MOST_ATOMS_A_PATCH,
    )


def _training_patches(image: Tensor) -> Tensor:
    """Return overlapping patches of ``(H, W)``, as ``(patches, patch_size²)``."""
    strips = image.unfold(0, _PATCH_SIZE, _TRAINING_STRIDE)
    return strips.unfold(1, _PATCH_SIZE, _TRAINING_STRIDE).reshape(-1, _PATCH_SIZE**2)
