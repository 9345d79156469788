"""What goes into a kernel and what comes out, and the rules that all back ends share.

Shapes are written with ``batch`` images, each with its own dictionary of ``atoms`` rows and ``n``
signals of ``d`` items. A patch of ``side × side`` pixels is a signal with ``d = side²``, times its
depth in a clip. To a kernel, a clip is one wide image: see ``PatchGrid``.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .patches import PatchGrid

# Two atoms count as one if their |cosine| is above this. The later one is then replaced.
DUPLICATE_COSINE = 0.99
# The least cut of a group, as a share of its energy. Below it, float32 could not factor I + G/cut.
MIN_CUT = 1e-5
# A *cautious* pursuit treats its smallest steps as mostly noise. Both are shares of the tolerance.
LEAST_GAIN = 0.15  # it stops before an atom that would lower the residual by less; earns 0.05 dB
DAMPING = 0.018  # it halves a step of this energy (see damp); earns 0.07 dB at 10 %

# In a clip, a patch is sought in at most so many frames, which keeps the time linear in them,
SEARCHED_FRAMES = 8
_FARTHEST_CENTRE = 3  # and the search is centred within so many radii of it


@dataclass(frozen=True, eq=False)
class Codes:
    """Sparse codes: the few atoms that represent each signal, and their coefficients.

    Inside the package, the tensors have a leading ``batch`` axis.

    Attributes:
        indices: ``(n, max_atoms)`` int32, the atoms in the order of their choice.
        values: ``(n, max_atoms)``, their coefficients. Unused slots hold zero in both.
        counts: ``(n,)`` int32, the slots in use.
        atoms: the size of the dictionary.
    """

    indices: Tensor
    values: Tensor
    counts: Tensor
    atoms: int

    def to_dense(self) -> Tensor:
        """Return the ``(n, atoms)`` matrix with ``codes.to_dense() @ dictionary ≈ signals``."""
        dense = self.values.new_zeros(*self.counts.shape, self.atoms)
        return dense.scatter_add_(-1, self.indices.long(), self.values)


class AtomUpdate(NamedTuple):
    """Updated dictionaries whose stale atoms are still to be replaced.

    Attributes:
        dictionary: ``(batch, atoms, d)``, of unit norm.
        stale: ``(batch, atoms)`` bool, true for an atom that is unused or repeats an earlier one.
        cost: ``(batch, n)``, how hard each signal was to code: ``‖residual‖² + tol × atoms used``.
            It is zero for a signal that needed no atom.
    """

    dictionary: Tensor
    stale: Tensor
    cost: Tensor


class CodingRequest(NamedTuple):
    """A request to code the patches of an image.

    Attributes:
        grid: where the patches lie.
        tol: the squared residual at which a patch is done: δ in the paper's equation 25.
        factors: ``(batch, rows, columns)``, by which that is multiplied for each patch.
        max_atoms: the most atoms for one patch.
        cautious: whether the pursuit leaves out atoms that gain little, and damps small steps.
        weighted: whether a patch's weight is 1 / (1 + atoms used), and not 1.
        taper: ``(side,)``. Pixel (i, j) of a patch has its weight times ``taper[i] · taper[j]``.
        keep_supports: whether to return the chosen atoms, which gradients need.
    """

    grid: PatchGrid
    tol: float
    factors: Tensor
    max_atoms: int
    cautious: bool
    weighted: bool
    taper: Tensor
    keep_supports: bool


class CodedImage(NamedTuple):
    """The result of coding a padded image.

    Attributes:
        means: ``(batch, H, W)``, the weighted mean of the fits of the patches over each pixel. It
            is D∘α, the paper's equation 5.
        weights: ``(batch, H, W)``, the sum of their weights.
        update: the dictionaries, as updated from these codes.
        counts: ``(batch, patches)``, the number of atoms of each patch.
        indices: ``(batch, patches, max_atoms)``, those atoms, if ``keep_supports`` was set.
    """

    means: Tensor
    weights: Tensor
    update: AtomUpdate
    counts: Tensor
    indices: Tensor | None = None


class MatchingRequest(NamedTuple):
    """A request to find the patches that are nearest to each patch of a grid.

    In a clip, the search goes from the patch's own frame to the later ones, and then to the earlier
    ones. In each it is centred on the nearest patch of the frame before, and so follows motion.

    Attributes:
        grid: where the reference patches lie.
        radius: how far a match may lie from the centre of the search, in pixels along each axis.
        members: the number of matches for each reference.
        source: ``(batch, h, w)``, the padded image at another scale, in which to search around the
            places that :func:`centres` gives. With None, the padded image itself is searched.
            Only a still has one.
    """

    grid: PatchGrid
    radius: int
    members: int
    source: Tensor | None = None

    @property
    def searched_frames(self) -> int:
        """In how many frames a match may begin. They are the nearest to its reference's."""
        return min(self.grid.frames - self.grid.depth + 1, SEARCHED_FRAMES)

    @property
    def drift(self) -> int:
        """How far the centre of the search may move from the reference, along each axis."""
        return min(self.searched_frames - 1, _FARTHEST_CENTRE) * self.radius

    def frame_order(self, own: int) -> list[int]:
        """Return the frames that are searched for a patch that begins in ``own``, in turn."""
        count = self.searched_frames
        first = min(max(own - count // 2, 0), self.grid.frames - self.grid.depth + 1 - count)
        return [*range(own, first + count), *range(own - 1, first - 1, -1)]


class CrossScalePatches(NamedTuple):
    """Patches of a shrunken image, which help to find each group's basis and are not put back.

    Attributes:
        shrunken: ``(batch, h, w)``, that image, which is no larger than the padded one.
        corners: ``(batch, rows, columns, patches)``, as offsets into it once it is flattened.
    """

    shrunken: Tensor
    corners: Tensor


class FilteringRequest(NamedTuple):
    """A request to lower the rank of groups of matched patches.

    Attributes:
        grid: where the reference patches lie.
        reach: how far a member may lie from its reference, in pixels along each axis.
        cuts: ``(batch, rows, columns)``, the squared singular value below which a group's
            components are removed.
        sharpness: the number of steps that make the cut more abrupt.
        window: ``(side, side)``, the weight of each pixel of a member in the sums, in each frame.
        cross_scale: further rows for each group, if any.
    """

    grid: PatchGrid
    reach: int
    cuts: Tensor
    sharpness: int
    window: Tensor
    cross_scale: CrossScalePatches | None = None


class PursuitLimits(NamedTuple):
    """When a pursuit stops, and how it damps. It goes on only while it is above all four limits.

    Attributes:
        tol: for the energy of the residual, before any factor of a signal's own.
        noise_floor: for the best squared correlation, as a share of the signal's energy. Anything
            smaller is rounding error.
        min_pivot: for the squared distance of the new atom from the span of those chosen.
        least_gain: for the energy that the atom removes, as a share of the tolerance.
        damping: as in :func:`damp`. It and the least gain are zero unless the pursuit is cautious.
    """

    tol: float
    noise_floor: float
    min_pivot: float
    least_gain: float
    damping: float


@functools.lru_cache(maxsize=8)
def pursuit_limits(dtype: torch.dtype, tol: float, cautious: bool) -> PursuitLimits:
    """Return the limits of a pursuit in this dtype, to a squared residual of ``tol``.

    The residual's energy is tracked by subtraction and can reach zero early. So ``tol = 0`` sets
    a limit that is never reached, and leaves the decision to the others.
    """
    eps = torch.finfo(dtype).eps
    return PursuitLimits(
        tol=float(tol) if tol > 0 else -torch.finfo(torch.float32).max,
        noise_floor=(8 * eps) ** 2,
        min_pivot=256 * eps,
        least_gain=LEAST_GAIN if cautious else 0.0,
        damping=DAMPING if cautious else 0.0,
    )


def damp(steps: Tensor, tols: Tensor | float) -> Tensor:
    """Shrink each step s of a pursuit to ``s · s² / (s² + DAMPING · tol)``.

    That is a Wiener gain: the smaller a step is, the more of it is noise.
    """
    return steps * (steps.square() / (steps.square() + DAMPING * tols))


def unit_atoms(dictionary: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ``(..., d)`` rows scaled to unit norm, and their ``(..., 1)`` divisors.

    A row of zeros stays, and its divisor is 1.
    """
    norms = torch.linalg.vector_norm(dictionary, dim=-1, keepdim=True)
    norms = norms.masked_fill(norms == 0, 1)
    return dictionary / norms, norms


def centres(places: Any, side: int, length: int, other: int) -> Any:
    """Return where the searches for some patches are centred, along one axis of a rescaled image.

    A patch that starts at p has its middle at p + side/2, which the scaling moves to
    ``(p + side/2) · other / length``. The result is the start of the patch whose middle is nearest
    to that, and which lies within the image. With ``other == length`` it is p.

    Args:
        places: the patches' first pixels, as an integer tensor or array.
        side: the size of a patch.
        length: that of the axis on which the patches lie.
        other: that of the same axis in the image that is searched.
    """
    twice_middles = (2 * places + side) * other // length
    starts = (twice_middles - side + 1) // 2
    return starts.clip(0, other - side)
