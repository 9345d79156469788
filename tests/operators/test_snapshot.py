"""Snapshot video: the operator, patches with a depth, and matching that follows motion."""

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle
from support import CPU_BACKENDS, SHARED, moving_photo, needs_data, psnr, randn, short

import alsb_torch as alsb
from alsb_torch.baselines import gap
from alsb_torch.calibration.snapshot import end_exposures
from alsb_torch.config import Groups
from alsb_torch.kernels.choice import Backend
from alsb_torch.kernels.contract import MatchingRequest
from alsb_torch.kernels.patches import PatchGrid
from alsb_torch.priors.contract import Context
from alsb_torch.priors.dictionary import DictionaryPrior
from alsb_torch.priors.groups import GroupPrior
from alsb_torch.priors.texture import Texture

CLIP = moving_photo()
MASKS = (randn(*CLIP.shape) > 0).float()
OP = alsb.SnapshotCS(MASKS)
# Frames, height, width, the side of a patch, and its depth.
geometry = (
    st.integers(1, 12),
    st.integers(1, 14),
    st.integers(1, 20),
    st.integers(2, 9),
    st.integers(1, 3),
)


def context(planes, frames):
    return Context(
        start=planes,
        backend=Backend("numba"),
        subrate=0.25,
        probe_subrate=lambda: 0.25,
        noise=0.0,
        texture=Texture(randn(len(planes), 2, 3, dtype=planes.dtype).exp(), (8, 8)),
        frames=frames,
    )


@given(*geometry)
def test_folding_undoes_unfolding(frames, height, width, side, depth):
    grid = PatchGrid((height, width), side, 2, (1, 0), frames=frames, depth=min(depth, frames))
    clips = randn(2 * frames, height, width)
    patches = grid.unfold(grid.pad(clips))
    assert patches.shape == (2, grid.rows * grid.columns, grid.patch_pixels)
    averaged = grid.fold(patches) / grid.fold(torch.ones_like(patches))
    torch.testing.assert_close(grid.crop(averaged), clips)
    numbers = torch.arange(patches.shape[1]).expand(2, -1)
    centred = patches - patches.mean(-1, keepdim=True)
    torch.testing.assert_close(grid.signals(grid.pad(clips)).take(numbers), centred)


@given(*geometry, st.integers(1, 4))
def test_the_matchers_agree(frames, height, width, side, depth, radius):
    size = (height + side, width + side)
    grid = PatchGrid(size, side, side, frames=frames, depth=min(depth, frames), frame_stride=2)
    # Mirrored margins would hold equal patches, between which the back ends may choose differently.
    padded = randn(*grid.pad(torch.zeros(2 * frames, *size)).shape, dtype=torch.float64)
    search = MatchingRequest(grid, radius, members=9)
    assert torch.equal(*(Backend(name).match(padded, search) for name in CPU_BACKENDS))


@pytest.mark.parametrize("backend", CPU_BACKENDS)
def test_matching_follows_motion_beyond_its_radius(backend):
    scene = randn(8, 60)
    clip = torch.stack([scene[:, 12 - 3 * t : 52 - 3 * t] for t in range(5)])
    grid = PatchGrid((8, 40), 4, 4, frames=5)
    corners = Backend(backend).match(grid.pad(clip), MatchingRequest(grid, radius=3, members=5))
    assert sorted(corners[0, 0, 2].tolist()) == [40 * t + 8 + 3 * t for t in range(5)]


@given(*geometry)
def test_the_fused_kernels_are_the_torch_ones(frames, height, width, side, depth):
    clips = (moving_photo(2 * frames, (height, width)) + 0.02 * randn(height, width)).double()
    groups = Groups(scales=((side, 10, depth, side),), radius=2)
    dictionary = short(patch_size=side, depth=depth, atoms=64, max_atoms=3)
    for kind, settings in ((GroupPrior, groups), (DictionaryPrior, dictionary)):
        prior = kind(settings, context(clips, frames))
        torch.testing.assert_close(prior(clips.requires_grad_(), 0.02), prior.frozen(clips))


def test_each_preset_beats_the_one_before_and_gap_tv():
    y = OP(CLIP)
    scores = [psnr(alsb.baselines.tv(y, OP), CLIP)]
    scores += [psnr(alsb.recover(y, OP, preset=name), CLIP) for name in ("fast", "balanced")]
    assert scores[0] + 3 < scores[1] < scores[2] - 1


@pytest.mark.parametrize("shape", [(1, 20, 9), (2, 1, 1), (3, 5, 40), (21, 17, 19)])
def test_frames_of_any_number_and_size(shape):
    op = alsb.SnapshotCS(randn(*shape).abs())
    y = op(moving_photo(shape[0], shape[1:]))
    seen = []
    result = alsb.recover(y, op, None, "fast", "auto", "auto", callback=seen.append)
    assert result.shape == shape and seen[0].image.shape == shape
    assert (op(result) - y).norm() < 0.1 * y.norm()


def test_pixels_that_no_mask_opens_are_filled():
    masks = MASKS.clone()
    masks[:, 10:16, 5:11] = 0
    op = alsb.SnapshotCS(masks)
    result = alsb.recover(op(CLIP), op, preset="fast")
    assert psnr(result[:, 10:16, 5:11], CLIP[:, 10:16, 5:11]) > 18


def test_masks_that_are_a_parameter_get_a_gradient():
    op = alsb.SnapshotCS(torch.nn.Parameter(MASKS[:3, :16, :16].clone()))
    clip = CLIP[:3, :16, :16]
    (alsb.ALSB(op, short("best", 2))(op(clip)) - clip).square().sum().backward()
    assert op.masks.grad.isfinite().all() and op.masks.grad.any()


def test_gap_tvs_denoiser_is_scikit_images():
    expected = denoise_tv_chambolle(CLIP.numpy(), 0.3, eps=0, max_num_iter=5, channel_axis=0)
    torch.testing.assert_close(gap._denoise(CLIP), torch.from_numpy(expected))


def test_the_exposure_of_the_first_and_last_frames_is_found():
    exposures = torch.tensor([1.6, 1, 1, 1, 1, 1, 1, 0.5])[:, None, None]
    clip = moving_photo(size=(96, 96), top=0, left=0, speed=0)
    masks = randn(*clip.shape).abs()
    shot = alsb.SnapshotCS(masks)(clip * exposures)
    assert end_exposures(shot[None], masks) == pytest.approx((1.6, 0.5), abs=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: alsb.SnapshotCS(MASKS[:1].expand(8, -1, -1)), "differ from frame to frame"),
        (lambda: alsb.SnapshotCS(MASKS[0]), r"shape \(frames, H, W\)"),
        (lambda: alsb.SnapshotCS(0 * MASKS), "all zeros"),
        (lambda: alsb.recover(CLIP[0, :, :-1], OP), r"48, 40\).*The masks set"),
        (lambda: alsb.baselines.dwt(CLIP[0], OP), "dwt does not take video"),
        (lambda: alsb.baselines.cos(CLIP[0], OP), "cos does not take video"),
        (lambda: alsb.baselines.mh(CLIP[0], OP), "mh does not take video"),
        (lambda: alsb.recover(CLIP[0], OP, preset="paper"), "needs a BlockCS"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def read_frames(scene, name):
    stack = scipy.io.loadmat(SHARED / "video" / f"{scene}.mat")[name]
    return torch.from_numpy(np.moveaxis(stack, -1, 0).astype(np.float32))


@needs_data("video")
@pytest.mark.parametrize(("grey_levels", "share"), [(4, 0.4), (10, 0.2), (25, 0.2)])
def test_the_noise_behind_a_real_cameras_masks_is_found(grey_levels, share):
    op = alsb.SnapshotCS(read_frames("fan", "mask"))
    y = op(read_frames("runner", "orig")[:14, 48:208, 48:208])
    noise_std = grey_levels * op.bind(y, None)[0].sampling.gain
    found = alsb.calibrate(y + noise_std * randn(*y.shape), op)
    assert found.noise_std == pytest.approx(noise_std, rel=share)


@needs_data("video")
@pytest.mark.parametrize(("scene", "target"), [("traffic", 24.9), ("runner", 34.4), ("park", 29.2)])
def test_fast_on_the_benchmark(scene, target):
    op = alsb.SnapshotCS(read_frames(scene, "mask"))
    clips = read_frames(scene, "orig").unflatten(0, (-1, 8)) / 255
    assert psnr(alsb.recover(op(clips), op, preset="fast"), clips) > target
