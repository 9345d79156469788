"""Small problems on which a kernel must agree with the reference before it is trusted.

Each ``_solve_*`` function runs one kernel of a back end on seeded data for two images, and returns
the tensors to compare. Its last arguments are the kernel's *sizes*: the numbers that decide how
the kernel is compiled, so that the build that is checked is the one that does the real work.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..runtime.precision import matmul
from .contract import CodingRequest, FilteringRequest, Guests, MatchingRequest, Proposal, unit_atoms
from .patches import PatchGrid, Signals, taper

if TYPE_CHECKING:
    from .choice import Backend

_BATCH = 2  # images in each problem
# Signals or patches of each image. On the GPU they fill several shares of the dictionary's update,
# and half of them are more than the pursuit's second pass has programs.
SIGNALS = 544
_LEAST_LENGTH = 49  # items in an atom: shorter signals would tie between atoms
_TOLERANCE = 1e-3  # of 1 + |expected|: far above float32's rounding, far below a wrong atom


def _noise(*shape: int, seed: int = 0) -> Tensor:
    """Return standard normal float32 numbers on the CPU, whatever torch's defaults are."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def _tiled(tiles: Tensor, size: tuple[int, int]) -> Tensor:
    """Return ``(n, H, W)`` that repeat the ``(n, h, w)`` tiles."""
    height, width = size
    return tiles.repeat(1, height, width)[:, :height, :width].contiguous()


def _dictionaries(atoms: int, length: int) -> Tensor:
    """Return ``(2, atoms, d)`` random unit atoms, where d is ``length`` unless that is short."""
    directions = _noise(_BATCH, atoms, max(length, _LEAST_LENGTH), seed=1)
    dictionaries, _ = unit_atoms(directions)
    return dictionaries


def _signals(length: int) -> Tensor:
    """Return ``(2, SIGNALS, length)`` that take every path of a pursuit to a tolerance of 1.

    Four kinds take turns. They need no atom, a few, more than a first pass on the GPU holds, and
    all that are allowed. So few kinds make it unlikely that two atoms nearly tie, and rounding
    decides. Some signals far apart are of their own kind, so that to miss any stretch shows.
    """
    kinds = torch.arange(SIGNALS, device="cpu") % 4
    unique = torch.linspace(SIGNALS - 1, 0, 7, device="cpu").long()[:-1]
    kinds[unique] = torch.arange(4, 4 + len(unique), device="cpu")
    directions, _ = unit_atoms(_noise(_BATCH, 4 + len(unique), length))
    norms = directions.new_tensor([0.0, 1.1, 1.8, 100.0] + [1.3] * len(unique))
    return (directions * norms[:, None])[:, kinds]


def _solve_pursuit(
    backend: "Backend", device: torch.device, atoms: int, max_atoms: int
) -> list[Tensor]:
    """Code short signals cautiously, and long ones plainly; return their counts and their fits."""
    pursue = backend.function("pursuit")
    results = []
    for length, cautious in ((96, True), (160, False)):
        dictionary = _dictionaries(atoms, length)
        signals = _signals(length)
        codes = pursue(signals.to(device), dictionary.to(device), 1.0, max_atoms, cautious)
        results.append(codes.counts)
        results.append(matmul(codes.to_dense().cpu(), dictionary))
    return results


def _solve_learning(
    backend: "Backend", device: torch.device, atoms: int, length: int, max_atoms: int
) -> list[Tensor]:
    """Update a dictionary from a few signals; return the parts of the proposal."""
    propose = backend.function("learning")
    dictionary = _dictionaries(atoms, length).to(device)
    signals = _signals(dictionary.shape[2]).to(device)
    return list(propose(backend, signals, dictionary, 1.0, max_atoms))


def _solve_coding(
    backend: "Backend", device: torch.device, atoms: int, length: int, max_atoms: int
) -> list[Tensor]:
    """Code overlapping patches of a clip of noise, each to its own tolerance; return it all."""
    code_patches = backend.function("coding")
    dictionary = _dictionaries(atoms, length).to(device)
    length = dictionary.shape[2]
    side = max(root for root in range(1, math.isqrt(length) + 1) if length % root**2 == 0)
    depth = length // side**2
    # Two layers of 8 columns. The pixels repeat, but for the last row, so that few patches differ.
    size = (side + 2 * (SIGNALS // 16 - 1), side + 14)
    grid = PatchGrid(size, side, stride=2, frames=depth + 1, depth=depth)
    frames = _tiled(_noise(_BATCH * grid.frames, 4, 4), size)
    frames[:, -1] *= 2
    images = grid.pad(frames).to(device)
    # A patch's energy is about its length, and its tolerance lies on either side of that.
    shares = _tiled(torch.exp(_noise(_BATCH, 2, 2, seed=2) - 1), (grid.rows, grid.columns))
    request = CodingRequest(
        grid=grid,
        tol=length,
        factors=shares.to(device),
        max_atoms=max_atoms,
        cautious=True,
        weighted=True,
        taper=taper(side, 0.5, images),
        keep_supports=False,
    )
    coded = code_patches(backend, images, dictionary, request)
    return [coded.means, coded.weights, coded.counts, *coded.proposal]


def _solve_replacement(
    backend: "Backend", device: torch.device, atoms: int, length: int
) -> list[Tensor]:
    """Replace about one atom in 15 from signals, half of no cost; return the dictionaries."""
    replace_stale = backend.function("replacement")
    dictionary = _dictionaries(atoms, length)
    stale = _noise(_BATCH, atoms) > 1.5
    cost = _noise(_BATCH, SIGNALS, seed=2).clamp(min=0)
    proposal = Proposal(dictionary.to(device), stale.to(device), cost.to(device))
    rows = _noise(_BATCH, SIGNALS, dictionary.shape[2]).to(device)
    signals = Signals.listed(rows)._replace(centred=True)
    return [replace_stale(proposal, signals)]


def _solve_matching(
    backend: "Backend", device: torch.device, radius: int, searched_frames: int
) -> list[Tensor]:
    """Match patches within their own image or clip, and a still within a smaller one too."""
    match = backend.function("matching")
    depth = min(searched_frames, 2)
    grid = PatchGrid(
        size=(6, 3 * radius + 3),
        patch_size=3,
        stride=3,
        frames=searched_frames + depth - 1,
        depth=depth,
        frame_stride=3,
    )
    images = grid.pad(4 * _noise(_BATCH * grid.frames, *grid.size))
    searches = [MatchingRequest(grid, radius, members=4)]
    if searched_frames == 1:
        smaller = 4 * _noise(_BATCH, 5, 2 * radius + 3, seed=1)
        searches.append(searches[0]._replace(source=smaller.to(device)))
    return [match(images.to(device), search) for search in searches]


def _solve_low_rank(backend: "Backend", device: torch.device, patches: int) -> list[Tensor]:
    """Filter overlapping groups of a still, with guests, and of a clip; return the sums."""
    filter_groups = backend.function("low_rank")
    results = []
    for frames, guest_count in ((1, patches // 3), (3, 0)):
        grid = PatchGrid((8, 8), 5, stride=3, frames=frames, depth=min(frames, 2), frame_stride=2)
        images = grid.pad(_noise(_BATCH * frames, *grid.size))
        shape = (_BATCH, grid.rows, grid.columns, patches)
        down, across = (_noise(2, *shape, seed=1).abs() * 100).int() % 4
        corners = (down * images.shape[2] + across).to(device)
        guest_corners = (down * 9 + across)[..., :guest_count].to(device)
        guests = Guests(_noise(_BATCH, 8, 9, seed=2).to(device), guest_corners)
        request = FilteringRequest(
            grid=grid,
            reach=8,
            cuts=(patches + grid.patch_pixels) * _noise(*shape[:3], seed=3).exp().to(device),
            sharpness=2,
            window=_noise(5, 5, seed=4).exp().to(device) / patches,
            guests=guests if guest_count else None,
        )
        results.append(filter_groups(images.to(device), corners[..., guest_count:], request))
    return results


class SelfCheck(NamedTuple):
    """One kernel's problem.

    Attributes:
        solve: ``(backend, device, *sizes) -> tensors``.
        usual_sizes: those of the default presets, at which ``alsb info`` checks the kernel.
    """

    solve: Callable[..., list[Tensor]]
    usual_sizes: tuple[int, ...]


# The sizes of the presets `balanced` and `best`.
_ATOMS = 320
_LENGTH = 49  # a patch of 7×7
_MAX_ATOMS = 32
_RADIUS = 22
_PATCHES = 49  # of a group: 34 members and their guests

SELF_CHECKS = {
    "pursuit": SelfCheck(_solve_pursuit, (_ATOMS, _MAX_ATOMS)),
    "coding": SelfCheck(_solve_coding, (_ATOMS, _LENGTH, _MAX_ATOMS)),
    "learning": SelfCheck(_solve_learning, (_ATOMS, _LENGTH, _MAX_ATOMS)),
    "replacement": SelfCheck(_solve_replacement, (_ATOMS, _LENGTH)),
    "matching": SelfCheck(_solve_matching, (_RADIUS, 1)),
    "low_rank": SelfCheck(_solve_low_rank, (_PATCHES,)),
}


def assert_agreement(kernel: str, found: list[Tensor], expected: list[Tensor]) -> None:
    """Raise a RuntimeError unless a kernel's results agree with the reference's."""
    for ours, reference in zip(found, expected, strict=True):
        if not _agree(ours.cpu(), reference):
            raise RuntimeError(f"its {kernel} disagrees with the torch back end's")


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Tell whether the shapes are equal, and the values too: floats to within the tolerance."""
    if found.shape != expected.shape:
        return False
    allowed = _TOLERANCE * (1 + expected.abs()) if expected.is_floating_point() else 0
    errors = (found.float() - expected.float()).abs()
    return bool((errors <= allowed).all())
