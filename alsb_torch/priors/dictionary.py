"""The paper's prior: every patch is sparse over a dictionary learned from the image."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .. import gradients
from ..config import Config
from ..patches import PatchGrid, shifted_offset
from ..precision import convert
from ..sparse import backends, update
from ..sparse.dictionaries import overcomplete_dct, unit_atoms
from ..sparse.ksvd import sweep
from .coding import Request, code_patches, refit_patches

_GAIN = 1.15  # K-SVD denoising codes to a residual of 1.15 σ a pixel
_BLEND = 0.1  # and mixes the input back in with a weight of 0.1 / σ


class DictionaryPrior:
    """The α step (equations 16 to 25): ``r, σ -> D∘α``. It learns from every call.

    Attributes:
        dictionary: ``(batch, atoms, patch_size²)``, one for each image.
        frozen: after a call that autograd recorded, the linear map that it applied.
    """

    def __init__(self, config: Config, subrate: float, like: Tensor, backend: str) -> None:
        self._side = config.patch_side(subrate)
        if isinstance(config.dictionary, str):
            first = overcomplete_dct(self._side, config.atoms)
        else:
            first = config.dictionary.detach()
        self._first = unit_atoms(convert(first, like))[0].expand(len(like), -1, -1)
        self._config, self._calls = config, 0
        self._max_atoms = min(config.max_atoms, *first.shape)
        self._adaptive = isinstance(config.dictionary, str) and config.dictionary == "adaptive"
        self.backend = backends.select(backend, like, len(first), self._max_atoms)
        self.dictionary = self._first
        self.frozen: Callable[[Tensor], Tensor] | None = None

    def __call__(self, image: Tensor, sigma: float) -> Tensor:
        config = self._config
        offset = shifted_offset(self._calls, config.stride) if config.shift else (0, 0)
        grid = PatchGrid((image.shape[1], image.shape[2]), self._side, config.stride, offset)
        tol = (_GAIN * self._side * sigma) ** 2
        request = Request(grid, tol, self._max_atoms, config.weighted, gradients.is_wanted(image))
        blend = _BLEND / sigma if config.blend else 0.0
        self._calls += 1

        def average(source: Tensor, sums: Tensor, weights: Tensor) -> Tensor:
            if blend:
                return (grid.crop(sums) + blend * source) / (grid.crop(weights) + blend)
            return grid.crop(sums) / grid.crop(weights)

        padded = grid.pad(image.detach())
        if self._adaptive and config.sweeps:
            self.dictionary = self._learn_anew(padded, tol)
        dictionary = self.dictionary
        if self.backend == "numba":
            from . import coding_numba

            coded = coding_numba.code_patches(padded, dictionary, request)
        else:
            coded = code_patches(self.backend, padded, dictionary, request)
        if self._adaptive and not config.sweeps:  # these codes serve as the K-SVD sweep's, too
            self.dictionary = update.replace_stale(coded.proposal, partial(_fetch, grid, padded))
        result = average(image.detach(), coded.sums, coded.weights)
        if coded.indices is None:
            return result
        indices, counts = coded.indices, coded.counts

        def frozen(source: Tensor) -> Tensor:
            folded = refit_patches(grid.pad(source), dictionary, request, indices, counts)
            return average(source, *folded)

        self.frozen = frozen
        return gradients.attach(result, frozen, image)

    def _learn_anew(self, padded: Tensor, tol: float) -> Tensor:
        """Run K-SVD from the first dictionary, on a sample of the patches."""
        config = self._config
        grid = PatchGrid((padded.shape[1], padded.shape[2]), self._side, 1)
        total = grid.rows * grid.columns
        count = min(total, config.training_patches)
        sample = torch.arange(count, device=padded.device) * total // count
        signals = _fetch(grid, padded, sample.expand(len(padded), -1))
        dictionary = self._first
        for _ in range(config.sweeps):
            dictionary = sweep(self.backend, signals, dictionary, tol, self._max_atoms)
        return dictionary


def _fetch(grid: PatchGrid, padded: Tensor, numbers: Tensor) -> Tensor:
    """Return the mean-free patches with the ``(batch, n)`` numbers."""
    image = torch.arange(len(padded), device=padded.device)[:, None]
    patches = grid.windows(padded)[image, numbers // grid.columns, numbers % grid.columns]
    patches = patches.flatten(2)
    return patches - patches.mean(-1, keepdim=True)
