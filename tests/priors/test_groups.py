import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import CPU_BACKENDS, photo, psnr, randn

import alsb_torch as alsb
from alsb_torch.config import Groups
from alsb_torch.kernels.choice import Backend
from alsb_torch.kernels.patches import PatchGrid
from alsb_torch.kernels.reference.matching import gather, pixels_of
from alsb_torch.priors.groups import GroupPrior

geometry = (
    st.integers(1, 30),
    st.integers(1, 40),
    st.integers(2, 18),
    st.integers(1, 20),
    st.integers(1, 40),
)


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@given(*geometry)
def test_the_matcher_finds_the_nearest_patches(backend, height, width, side, radius, members):
    grid = PatchGrid((height, width), side, side)
    padded = grid.pad(randn(1, height, width))
    corners = Backend(backend).match(padded, grid, radius, members)
    found = gather(padded, pixels_of(corners, side, padded.shape[2]))[0]
    every = padded[0].unfold(0, side, 1).unfold(1, side, 1).flatten(2)
    for row, column in (
        (0, 0),
        (grid.rows // 2, grid.columns // 2),
        (grid.rows - 1, grid.columns - 1),
    ):
        y, x = row * side, column * side
        assert corners[0, row, column, 0] == y * padded.shape[2] + x
        near = every[max(y - radius, 0) : y + radius + 1, max(x - radius, 0) : x + radius + 1]
        expected = (near - every[y, x]).square().sum(-1).flatten().sort().values
        distances = (found[row, column] - every[y, x]).square().sum(-1)
        torch.testing.assert_close(distances, expected[: len(distances)], atol=1e-3, rtol=1e-4)


@given(*geometry)
def test_the_fused_filter_is_the_torch_one(height, width, side, radius, members):
    config = Groups(scales=((side, members),), radius=radius)
    image = (photo(height, width) + 0.02 * randn(1, height, width)).double()
    prior = GroupPrior(config, Backend("numba"))
    torch.testing.assert_close(prior(image, 0.02), prior.frozen(image))


@pytest.mark.parametrize("backend", CPU_BACKENDS)
def test_the_prior_removes_noise(backend):
    x = photo()
    noisy = x + 0.05 * randn(1, 64, 64)
    cleaned = GroupPrior(alsb.PRESETS["best"].groups, Backend(backend))(noisy, 0.05)
    assert psnr(cleaned[0], x) > psnr(noisy[0], x) + 3
