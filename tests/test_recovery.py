import copy
import pickle
import random
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import CPU_BACKENDS, dct, photo, psnr, randn, round_trip, short

import alsb_torch as alsb

OP = alsb.BlockCS.gaussian(0.3)
each_preset = pytest.mark.parametrize("preset", list(alsb.PRESETS))


@each_preset
def test_every_preset_improves_on_the_linear_estimate(preset):
    x, seen = photo(96, 96), []
    round_trip(x, OP, short(iterations=1), callback=seen.append)
    assert psnr(round_trip(x, OP, preset), x) > psnr(seen[0].start, x) + 1.5


@pytest.mark.parametrize("preset", ["fast", "best"])
def test_the_torch_path_matches_the_fused_one(preset):
    x = photo(50, 70)
    exact = [round_trip(x.double(), OP, short(preset, 1), backend=b) for b in CPU_BACKENDS]
    assert psnr(*exact) > 90
    scores = [psnr(round_trip(x, OP, short(preset, 12), backend=b), x) for b in CPU_BACKENDS]
    assert scores[0] == pytest.approx(scores[1], abs=0.25)


@each_preset
@pytest.mark.parametrize("backend", CPU_BACKENDS)
@pytest.mark.parametrize("level", [0.0, 0.4, 1.0])
def test_flat_images_come_back_flat(preset, backend, level):
    x = torch.full((35, 47), level)
    assert psnr(round_trip(x, OP, short(preset, 5), backend=backend), x) > 45


@each_preset
@pytest.mark.parametrize("size", [(1, 1), (5, 5), (33, 33), (35, 47), (2, 70)])
@pytest.mark.parametrize(("subrate", "least"), [(0.01, 7), (1.0, 45)])
def test_odd_sizes_at_extreme_subrates(preset, size, subrate, least):
    x = photo(*size)
    assert psnr(round_trip(x, alsb.BlockCS.gaussian(subrate, 16), short(preset)), x) > least


@given(
    st.integers(1, 40),
    st.integers(1, 40),
    st.integers(1, 12),
    st.floats(0.01, 1),
    st.integers(2, 18),
)
def test_any_geometry_fits_the_measurements(height, width, block, subrate, patch):
    op, x = alsb.BlockCS.gaussian(subrate, block), 0.4 + 0.2 * photo(height, width)
    config = short(patch_size=patch, stride=(patch + 1) // 2, clamp=False)
    torch.testing.assert_close(op(round_trip(x, op, config)), op(x), atol=2e-3, rtol=0)


@pytest.mark.parametrize("preset", ["fast", "best"])
def test_a_batch_gives_what_its_images_give(preset):
    images = torch.stack([photo(50, 70, top) for top in (0, 60, 120, 180)]).view(2, 2, 50, 70)
    y, config = OP(images), short(preset, 10)
    together = alsb.recover(y, OP, (50, 70), config).flatten(0, 1)
    for one, result in zip(y.flatten(0, 1), together, strict=True):
        assert torch.equal(alsb.recover(one, OP, (50, 70), config), result)
    assert alsb.recover(y[:0], OP).shape == (0, 2, 64, 96)


def test_inputs_and_random_states_are_left_alone():
    def states():
        _, keys, *position = np.random.get_state()
        return torch.get_rng_state().tolist(), keys.tolist(), position, random.getstate()

    before = states()
    op = alsb.BlockCS.gaussian(0.3)
    y = op(photo())
    first, second = (alsb.recover(y, op, preset=short("best")) for _ in range(2))
    assert torch.equal(first, second) and states() == before
    assert torch.equal(y, OP(photo())) and torch.equal(op.phi, OP.phi)


def test_the_input_decides_the_dtype_and_may_be_strided():
    x, wide = photo(), alsb.BlockCS(OP.phi.double())
    expected = psnr(round_trip(x, OP), x)
    strided = OP(x).permute(2, 0, 1).contiguous().permute(1, 2, 0)
    for y, op in (
        (strided, OP),
        (OP(x), wide),
        (OP(x).double(), OP),
        (OP(x).half(), OP),
        (OP(x).bfloat16(), OP),
    ):
        result = alsb.recover(y, op, preset="fast")
        assert result.dtype == y.dtype
        assert psnr(result.float(), x) == pytest.approx(expected, abs=0.3)


def test_data_range_only_scales():
    x = photo()
    assert torch.equal(round_trip(256 * x, OP, data_range=256), 256 * round_trip(x, OP))


@pytest.mark.parametrize(
    ("image", "white"), [(255 * photo(), 1), (photo(), 255), (2 * photo() - 1, 1)]
)
def test_a_wrong_range_is_not_silent(image, white):
    with pytest.warns(UserWarning, match="data_range"):
        round_trip(image, OP, short(), data_range=white)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": torch.zeros(2, 2, 300)}, r"y .*\(2, 2, 300\)"),
        ({"y": torch.zeros(4, 307)}, r"y .*\(4, 307\)"),
        ({"y": torch.full((1, 1, 307), torch.nan)}, "y .*nan"),
        ({"y": torch.full((1, 1, 307), 1e30)}, "y .*data_range"),
        ({"y": [[[0.0] * 307]]}, "y .*list"),
        ({"y": torch.zeros(2, 2, 307, dtype=torch.int64)}, "y .*int64"),
        ({"op": OP.phi}, "op .*Tensor"),
        ({"size": (65, 64)}, r"size \(65, 64\)"),
        ({"size": 64}, "size.*64"),
        ({"preset": "quick"}, "preset.*'quick'"),
        ({"data_range": 0}, "data_range.*0"),
        ({"noise_std": -1}, "noise_std.*-1"),
        ({"grad_steps": -1}, "grad_steps.*-1"),
        ({"backend": "triton"}, "triton.*cpu"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        alsb.recover(**{"y": torch.zeros(2, 2, 307), "op": OP, **changes})


@pytest.mark.parametrize(
    "changes",
    [
        {"stride": 9},
        {"sigma": (3, 0)},
        {"solver": "cg"},
        {"iterations": 0},
        {"dictionary": torch.ones(4, 10)},
        {"groups": 3},
    ],
)
def test_bad_settings_are_named(changes):
    with pytest.raises((ValueError, TypeError), match=next(iter(changes))):
        alsb.Config(**changes)


def test_settings_are_frozen():
    with pytest.raises(FrozenInstanceError):
        alsb.PRESETS["fast"].stride = 1


def test_a_callback_sees_each_iteration_and_can_stop():
    seen = []
    result = round_trip(photo(), OP, callback=lambda p: seen.append(p) or p.iteration == 4)
    assert [p.iteration for p in seen] == [1, 2, 3, 4]
    assert seen[0].iterations == alsb.PRESETS["fast"].iterations
    assert torch.equal(seen[-1].image, result) and not torch.equal(seen[0].image, result)


def test_a_progress_that_is_read_later_has_the_dictionary_of_its_own_iteration():
    kept, read_at_once = [], []
    round_trip(photo(), OP, short(), callback=kept.append)
    round_trip(photo(), OP, short(), callback=lambda now: read_at_once.append(now.dictionary))
    assert all(map(torch.equal, (progress.dictionary for progress in kept), read_at_once))
    assert not torch.equal(kept[0].dictionary, kept[-1].dictionary)


def test_a_given_dictionary_is_kept_and_learning_beats_it():
    x, seen = photo(96, 96), []
    fixed = round_trip(x, OP, short(iterations=20, dictionary=3 * dct()), callback=seen.append)
    torch.testing.assert_close(seen[-1].dictionary, dct())
    assert psnr(round_trip(x, OP), x) > psnr(fixed, x) + 0.3


def test_split_bregman_beats_ist_and_table_1_as_printed():
    x, config = photo(96, 96), alsb.PRESETS["fast"]
    ours = psnr(round_trip(x, OP, config), x)
    assert ours - 5 < psnr(round_trip(x, OP, replace(config, solver="ist")), x) < ours - 0.5
    literal = replace(config, start="zero", u_step="gradient", average=0)
    assert psnr(round_trip(x, OP, literal), x) < 15


def test_the_module_behaves_like_other_modules():
    model = alsb.ALSB(alsb.BlockCS.gaussian(0.3), short("best"))
    y = OP(photo(50, 60))
    with torch.inference_mode():
        expected = model(y, (50, 60))
    loaded = alsb.ALSB(alsb.BlockCS.gaussian(0.3, seed=1), short("best"))
    loaded.load_state_dict(model.state_dict())
    for twin in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(y, size=(50, 60)), expected)
    assert model.to(torch.float64).op.phi.dtype == torch.float64
    assert psnr(model.half()(y.half(), (50, 60)).float(), expected) > 35
    assert model.float()(y.requires_grad_(), (50, 60)).requires_grad


def test_noise_std_helps():
    x = photo(96, 96)
    y = OP(x) + 0.06 * randn(3, 3, 307)
    for preset in ("fast", "best"):
        told, untold = (psnr(alsb.recover(y, OP, None, preset, noise_std=n), x) for n in (0.06, 0))
        assert told > untold + 1
