"""The paper's prior: every patch is sparse over a dictionary learned from the image."""

import functools
import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..config import Config
from ..kernels.contract import Codes, CodingRequest, unit_atoms
from ..kernels.patches import PatchGrid, shifted_offset, taper
from ..kernels.reference.coding import average_patches
from ..runtime import gradients
from ..runtime.precision import convert, matmul
from ..sparse.codes import refit
from ..sparse.dictionaries import overcomplete_dct
from ..sparse.ksvd import sweep
from .contract import Context, Prior
from .patch_sizes import patch_sizes

# Two values of the authors' program, which takes them from K-SVD denoising (Elad and Aharon).
RESIDUAL = 1.15  # a patch is coded until its residual is so many σ a pixel
BLEND = 0.1  # with ``blend``, the input joins the patches' average with this weight over σ
# With ``weighted``, a patch's pixels are weighted by this power of a sine arch, as those in its
# middle are estimated better. It earns 0.04 dB.
TAPER = 0.5
_KEPT_GRIDS = 4  # a stride of 2 has so many


class DictionaryPrior(Prior):
    """The α step, ``r, σ -> D∘α`` (the paper's equations 16 to 25).

    Each call cuts the planes into overlapping patches, codes each without its mean by OMP to the
    squared residual ``(RESIDUAL · side · σ)²``, and averages the approximations. Each plane has its
    own dictionary D, which K-SVD improves in every call. The frames of a clip share one.

    Attributes:
        frozen: after a call that autograd recorded, that call's map with the dictionaries and each
            patch's choice of atoms held fixed. The gradient is this map's.
    """

    removal = RESIDUAL
    settings: Config
    _atoms: Tensor
    _side: int
    _max_atoms: int
    _taper: Tensor

    def __init__(self, settings: Config, context: Context) -> None:
        super().__init__(settings, context)
        planes = context.start
        self._sizes = patch_sizes(settings, context)
        self._depth = 1
        if isinstance(settings.dictionary, str):
            self._depth = min(settings.depth, context.frames)
            first = overcomplete_dct(self._sizes.first, settings.atoms, self._depth)
        else:
            first = settings.dictionary
        first, _ = unit_atoms(convert(first, planes))
        self._first_atoms = first.detach().expand(len(planes) // context.frames, -1, -1)
        # A given dictionary that is being trained.
        self._trained = [first.expand_as(self._first_atoms)] if first.requires_grad else []
        self._use(self._first_atoms, self._sizes.first)
        self.backend = context.backend.for_pursuit(self._atoms, self._max_atoms)
        # The grids recur, so the last few are kept, and their factors on σ².
        self._make_grid = functools.lru_cache(_KEPT_GRIDS)(PatchGrid)
        self._factors_on = functools.lru_cache(_KEPT_GRIDS)(context.texture.at)
        self._iteration = 0
        self.frozen: Callable[[Tensor], Tensor] | None = None

    def __call__(self, planes: Tensor, sigma: float) -> Tensor:
        settings = self.settings
        if self._iteration == self._sizes.shrinks_after:
            self._shrink_atoms()
        grid = self._grid(planes)
        self._iteration += 1
        noisy = planes.detach()
        padded = grid.pad(noisy)
        tol = self._depth * (RESIDUAL * self._side * sigma) ** 2

        if settings.learns and settings.sweeps:
            self._atoms = self._learn_anew(padded, tol)
        dictionary = self._atoms
        request = CodingRequest(
            grid=grid,
            tol=tol,
            factors=self._factors_on(grid),
            max_atoms=self._max_atoms,
            cautious=settings.cautious,
            weighted=settings.weighted,
            taper=self._taper,
            keep_supports=gradients.is_wanted(planes, *self._trained),
        )
        coded = self.backend.code_patches(padded, dictionary, request)
        if settings.learns and not settings.sweeps:  # these codes serve as the K-SVD sweep's, too
            self._atoms = self.backend.replace_stale(coded.update, grid.signals(padded))

        blend = BLEND / sigma if settings.blend else 0.0
        result = _blended(grid, coded.means, coded.weights, source=noisy, blend=blend)
        if coded.indices is None:
            return result
        supports = coded.indices
        counts = coded.counts

        def frozen(source: Tensor, atoms: Tensor = dictionary) -> Tensor:
            fits = _refit_patches(source, atoms, request, supports=supports, counts=counts)
            means, weights = average_patches(request, fits, counts)
            return _blended(grid, means, weights, source=source, blend=blend)

        self.frozen = frozen
        return gradients.attach(result, frozen, planes, *self._trained)

    @property
    def dictionary(self) -> Tensor:
        """``(planes, atoms, side²)`` for the first side: atoms that have shrunk get a rim."""
        if self._side == self._sizes.first:
            return self._atoms
        return pad_atoms(self._atoms, self._sizes.first)

    def _use(self, atoms: Tensor, side: int) -> None:
        """Code over these ``(planes, atoms, side²)`` dictionaries from here on."""
        self._atoms = atoms
        self._side = side
        self._max_atoms = min(self.settings.max_atoms, *atoms.shape[1:])
        self._taper = taper(side, TAPER if self.settings.weighted else 0.0, atoms)

    def _shrink_atoms(self) -> None:
        """Cut the top row and the left column off every atom."""
        squares = self._atoms.unflatten(2, (self._side, self._side))
        atoms = squares[..., 1:, 1:].flatten(2)
        atoms, _ = unit_atoms(atoms - atoms.mean(-1, keepdim=True))
        self._use(atoms, self._side - 1)

    def _grid(self, planes: Tensor) -> PatchGrid:
        """Return where this iteration's patches lie."""
        settings = self.settings
        stride = settings.stride
        if self._iteration < round(settings.coarse * settings.iterations):
            stride = min(stride + 1, self._side)
        offset = shifted_offset(self._iteration, stride) if settings.shift else (0, 0)
        _, height, width = planes.shape
        return self._make_grid(
            size=(height, width),
            patch_size=self._side,
            stride=stride,
            offset=offset,
            frames=self.context.frames,
            depth=self._depth,
        )

    def _learn_anew(self, padded: Tensor, tol: float) -> Tensor:
        """Return what K-SVD learns from the first dictionary, on evenly spaced patches."""
        count, height, width = padded.shape
        frames = self.context.frames
        grid = PatchGrid((height, width // frames), self._side, 1, frames=frames, depth=self._depth)
        available = grid.rows * grid.columns
        wanted = min(available, self.settings.training_patches)
        numbers = torch.arange(wanted, device=padded.device) * available // wanted
        patches = grid.signals(padded).take(numbers.expand(count, -1))
        atoms = self._first_atoms
        for _ in range(self.settings.sweeps):
            atoms = sweep(self.backend, patches, atoms, tol=tol, max_atoms=self._max_atoms)
        return atoms


def pad_atoms(dictionary: Tensor, side: int) -> Tensor:
    """Enlarge square atoms to ``(planes, atoms, side²)``, with zeros above and to the left."""
    own_side = math.isqrt(dictionary.shape[2])
    rim = side - own_side
    if not rim:
        return dictionary
    squares = dictionary.unflatten(2, (own_side, own_side))
    return F.pad(squares, (rim, 0, rim, 0)).flatten(2)


def _blended(
    grid: PatchGrid, means: Tensor, weights: Tensor, *, source: Tensor, blend: float
) -> Tensor:
    """Return D∘α: the patches' padded means, which the source joins with the weight ``blend``."""
    if blend:
        return grid.crop(means).lerp(source, blend / (grid.crop(weights) + blend))
    return grid.crop(means)


def _refit_patches(
    planes: Tensor, dictionary: Tensor, request: CodingRequest, *, supports: Tensor, counts: Tensor
) -> Tensor:
    """Return each patch's approximation by given atoms, differentiably.

    Args:
        supports: ``(planes, patches, max_atoms)``, the atoms of each patch.
        counts: ``(planes, patches)``, how many of those are in use.

    Returns:
        ``(planes, patches, side²)``.
    """
    patches = request.grid.unfold(request.grid.pad(planes))
    means = patches.mean(-1, keepdim=True)
    tols = request.tol * request.factors.flatten(1) if request.cautious else None
    values = refit(patches - means, dictionary, supports, counts=counts, tols=tols)
    codes = Codes(supports, values, counts, atoms=dictionary.shape[1])
    return matmul(codes.to_dense(), dictionary) + means
