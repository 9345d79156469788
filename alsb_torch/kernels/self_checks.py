"""Small problems on which a kernel must agree with the reference before it is trusted.

Each ``_solve_*`` function runs a kernel on seeded data for two images, and returns the tensors to
compare. Its last arguments are the kernel's *sizes*: the numbers that decide how the kernel is
compiled, so that the build that is checked is the one that does the real work.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..runtime.precision import matmul
from . import reference
from .contract import (
    AtomUpdate,
    CodingRequest,
    CrossScalePatches,
    FilteringRequest,
    MatchingRequest,
    unit_atoms,
)
from .patches import PatchGrid, Signals, taper

Kernel = Callable[..., Any]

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
    pursue: Kernel, device: torch.device, atoms: int, max_atoms: int
) -> list[Tensor]:
    """Code short signals cautiously, and long ones plainly; return their counts and their fits."""
    results = []
    for length, cautious in ((96, True), (160, False)):
        dictionary = _dictionaries(atoms, length)
        signals = _signals(length)
        codes = pursue(signals.to(device), dictionary.to(device), 1.0, max_atoms, cautious)
        results.append(codes.counts)
        results.append(matmul(codes.to_dense().cpu(), dictionary))
    return results


def _solve_learning(
    learn: Kernel, device: torch.device, atoms: int, length: int, max_atoms: int
) -> list[Tensor]:
    """Return the parts of a dictionary's update from a few signals."""
    dictionary = _dictionaries(atoms, length).to(device)
    signals = _signals(dictionary.shape[2]).to(device)
    return list(learn(signals, dictionary, 1.0, max_atoms))


def _solve_coding(
    code_patches: Kernel, device: torch.device, atoms: int, length: int, max_atoms: int
) -> list[Tensor]:
    """Code overlapping patches of a clip of noise, each to its own tolerance; return it all."""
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
    coded = code_patches(images, dictionary, request)
    return [coded.means, coded.weights, coded.counts, *coded.update]


def _solve_replacement(
    replace_stale: Kernel, device: torch.device, atoms: int, length: int
) -> list[Tensor]:
    """Replace about one atom in 15 from signals, half of no cost; return the dictionaries."""
    dictionary = _dictionaries(atoms, length)
    stale = _noise(_BATCH, atoms) > 1.5
    cost = _noise(_BATCH, SIGNALS, seed=2).clamp(min=0)
    update = AtomUpdate(dictionary.to(device), stale.to(device), cost.to(device))
    rows = _noise(_BATCH, SIGNALS, dictionary.shape[2]).to(device)
    signals = Signals.listed(rows)._replace(centred=True)
    return [replace_stale(update, signals)]


def _solve_matching(
    match: Kernel, device: torch.device, radius: int, searched_frames: int
) -> list[Tensor]:
    """Match patches within their own image or clip, and a still within a smaller one too."""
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


def _solve_low_rank(filter_groups: Kernel, device: torch.device, patches: int) -> list[Tensor]:
    """Return the sums of filtered groups of a still, with cross-scale patches, and of a clip."""
    results = []
    for frames, extra in ((1, patches // 3), (3, 0)):
        grid = PatchGrid((8, 8), 5, stride=3, frames=frames, depth=min(frames, 2), frame_stride=2)
        images = grid.pad(_noise(_BATCH * frames, *grid.size))
        shape = (_BATCH, grid.rows, grid.columns, patches)
        down, across = (_noise(2, *shape, seed=1).abs() * 100).int() % 4
        corners = (down * images.shape[2] + across).to(device)
        shrunken_corners = (down * 9 + across)[..., :extra].to(device)
        cross_scale = CrossScalePatches(_noise(_BATCH, 8, 9, seed=2).to(device), shrunken_corners)
        request = FilteringRequest(
            grid=grid,
            reach=8,
            cuts=(patches + grid.patch_pixels) * _noise(*shape[:3], seed=3).exp().to(device),
            sharpness=2,
            window=_noise(5, 5, seed=4).exp().to(device) / patches,
            cross_scale=cross_scale if extra else None,
        )
        results.append(filter_groups(images.to(device), corners[..., extra:], request))
    return results


SELF_CHECKS: dict[str, Callable[..., list[Tensor]]] = {
    "pursuit": _solve_pursuit,
    "coding": _solve_coding,
    "learning": _solve_learning,
    "replacement": _solve_replacement,
    "matching": _solve_matching,
    "low_rank": _solve_low_rank,
}

# Those of the presets `balanced` and `best`, at which ``alsb info`` checks the kernels: up to 32 of
# 320 atoms of 7×7, a radius of 22 in one frame, and groups of 49 patches.
USUAL_SIZES = {
    "pursuit": (320, 32),
    "coding": (320, 49, 32),
    "learning": (320, 49, 32),
    "replacement": (320, 49),
    "matching": (22, 1),
    "low_rank": (49,),
}


@torch.no_grad()
def compare_with_reference(
    name: str, kernel: Kernel, device: torch.device, sizes: tuple[int, ...]
) -> None:
    """Raise a RuntimeError unless a kernel gives on the device what torch gives on the CPU."""
    solve = SELF_CHECKS[name]
    results = solve(kernel, device, *sizes)
    references = solve(reference.KERNELS[name], torch.device("cpu"), *sizes)
    for found, expected in zip(results, references, strict=True):
        if found.shape != expected.shape or not _are_close(found.cpu(), expected):
            raise RuntimeError(f"its {name} disagrees with the torch back end's")


def _are_close(found: Tensor, expected: Tensor) -> bool:
    """Tell whether two results are equal: floats to within the tolerance, and others exactly."""
    tolerance = _TOLERANCE if expected.is_floating_point() else 0.0
    return torch.allclose(found.float(), expected.float(), rtol=tolerance, atol=tolerance)
