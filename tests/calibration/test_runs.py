"""A run's lag, bad readings and drift are found, and a clean run is left alone."""

import pickle
from dataclasses import replace

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import photo, psnr, randn, short

import alsb_torch as alsb
from alsb_torch.calibration.covariances import model_of
from alsb_torch.calibration.model import DiagonalModel, Hypothesis
from alsb_torch.calibration.runs.search import Faults, survey_run
from alsb_torch.solvers.repair import bind_run, drift_shapes

X = photo(48, 64, 60, 100)[::2, ::2].contiguous()
MASKS = alsb.BlockCS(randn(340, 24, 32) > 0)
DARK = 3.0
CLEAN = DARK - 1e-2 * MASKS(X).double()
SCENE = photo(64, 64, 60, 100)


def faults(y, op=MASKS, given=None):
    readings, _ = bind_run(op, y, None)
    found = survey_run(readings, given or Faults()).faults
    return found.lag, found.surplus, found.left_out, found.drift


def score(y, op=MASKS, x=X):
    image = alsb.recover(y, op, preset="fast", data_range="auto").float()
    image = image - image.mean()
    gain = (image * x).sum() / image.square().sum()
    return psnr(gain * image + x.mean(), x)


def late(y, count, dark=DARK):
    """The detector starts so many readings before the masks, or after them if that is negative."""
    return torch.nn.functional.pad(y, (count, 0), value=dark)


def with_values(y, numbers, values):
    y = y.clone()
    y[..., list(numbers)] = torch.as_tensor(values, dtype=y.dtype)
    return y


def fading(y):
    times = torch.linspace(0, 1, y.shape[-1])
    return DARK + (y - DARK) * (1 - 0.04 * times - 0.01 * (9 * times).sin())


@pytest.mark.parametrize("count", [40, 12])  # more masks than pixels, and fewer
def test_a_prediction_is_the_gaussian_one_from_the_trusted_others(count):
    sampling = alsb.BlockCS(randn(count, 4, 5)).bind(torch.zeros(1, 1, count), None)[0].sampling
    dense = model_of(sampling, torch.zeros(0))
    variances = 1 + randn(count, seed=3).double().square()
    diagonal = DiagonalModel(variances, dense.brightness, dense.back_project)
    y = randn(count, 2, seed=1).double()
    trusted = torch.arange(count) % 5 != 1
    free = torch.cat([dense.brightness[:, None], torch.ones(count, 1), drift_shapes(count, 2)], 1)
    for model, covariance in (
        (dense, (dense.vectors * dense.variances) @ dense.vectors.T),
        (diagonal, torch.diag(variances / variances.median())),
    ):
        covariance = covariance + 0.1 * torch.eye(count) + 1e7 * free @ free.T
        found = model.predict(y, trusted, Hypothesis(noise=0.1, drift=2))
        for reading in range(count):
            others = trusted & (torch.arange(count) != reading)
            weights = torch.linalg.solve(covariance[others][:, others], covariance[others, reading])
            residual = y[reading] - weights @ y[others]
            variance = covariance[reading, reading] - weights @ covariance[others, reading]
            torch.testing.assert_close(found.residuals[reading], residual, atol=1e-3, rtol=1e-3)
            torch.testing.assert_close(found.variances[reading], variance, atol=0, rtol=1e-3)


@given(st.integers(-8, 8), st.integers(-60, 8))
def test_any_lag_is_found_with_any_count(lag, at_the_end):
    y = torch.nn.functional.pad(late(CLEAN, lag), (0, at_the_end), value=DARK)
    assert faults(y) == (lag, lag + at_the_end, (), 0)


@pytest.mark.parametrize("ordering", ["zigzag", "cake", "natural", "scrambled"])
@pytest.mark.parametrize("lag", [-8, -1, 2, 8])
def test_so_it_is_under_hadamard_patterns(ordering, lag):
    op = alsb.HadamardCS((64, 64), 0.3, ordering)
    assert faults(late(op(SCENE), lag, 0), op)[:2] == (lag, lag)


spike_places = st.sets(st.integers(0, 339), min_size=1, max_size=12).map(sorted)
PLAIN_SPIKE = 0.2  # 17 times the σ by which a clean reading misses its prediction


def with_spikes(numbers, size):
    return with_values(CLEAN, numbers, CLEAN[0, 0, numbers] + size * randn(len(numbers)).sign())


@given(spike_places, st.floats(PLAIN_SPIKE, 1e4))
@example([3, 12, 57, 72, 95, 119, 150, 176, 188, 232, 244, 309], 0.2)  # like heavy tails
@example([0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12, 13], 0.5)  # like a drift
@example([48, 71, 111, 144, 258, 298], 0.1)
def test_exactly_the_spikes_are_left_out(numbers, size):
    assert faults(with_spikes(numbers, size)) == (0, 0, tuple(numbers), 0)


@given(spike_places, st.floats(0, PLAIN_SPIKE))
@example([0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 13], 0.1)  # none of them is found
def test_a_faint_spike_may_stay_but_costs_no_sound_reading(numbers, size):
    lag, _, left_out, _ = faults(with_spikes(numbers, size))
    assert lag == 0 and set(left_out) <= set(numbers)


@pytest.mark.parametrize("signed", [False, True])
def test_a_dark_stretch_is_left_out(signed):
    """Darkness lies far from the readings of 0/1 masks, but among those of ±1."""
    op = alsb.BlockCS(2 * MASKS.phi - 1) if signed else MASKS
    y = with_values(op(X) + 0.01 * randn(1, 1, 340), range(100, 150), 0.01 * randn(50, seed=1))
    lag, _, left_out, _ = faults(y, op)
    assert lag == 0 and set(range(100, 150)) <= set(left_out) and len(left_out) <= 56


def test_saturated_readings_are_left_out():
    y = CLEAN.clamp(min=float(CLEAN.quantile(0.1)))
    assert faults(y)[2] == tuple((y.flatten() == y.min()).nonzero()[:, 0].tolist())


@pytest.mark.parametrize("ordering", ["zigzag", "cake", "scrambled"])
@pytest.mark.parametrize("has_negative_light", [True, False], ids=["±1", "0/1"])
def test_bad_readings_of_hadamard_patterns_are_left_out(ordering, has_negative_light):
    op = alsb.HadamardCS((64, 64), 0.3, ordering)
    y = op(SCENE).double()
    if not has_negative_light:
        y = (y + y[0]) / 2
    spikes = [400, 555, 900, 1200]
    y = with_values(y, spikes, y[spikes] + torch.tensor([3.0, -2.0, 2.0, 40.0]))
    y = with_values(y, range(600, 720), 1e-3 * randn(120))
    lag, _, left_out, drift = faults(y, op)
    assert lag == drift == 0 and {*spikes, *range(600, 720)} <= set(left_out)
    assert len(left_out) < 135


def test_so_are_saturated_ones():
    op = alsb.HadamardCS((64, 64), 0.3)
    y = op(SCENE).clamp(max=0.8)
    assert faults(y, op)[2] == tuple((y == 0.8).nonzero()[:, 0].tolist())


def test_several_faults_in_one_run_cost_little():
    y = with_values(fading(CLEAN), range(200, 251), DARK)
    y = late(with_values(y, [20, 300], [9.0, 0.0]), 3)
    lag, surplus, left_out, drift = faults(y)
    assert (lag, surplus, left_out) == (3, 3, (23, *range(203, 254), 303)) and drift
    kept = [n for n in range(340) if n + 3 not in left_out]
    assert score(y) > score(CLEAN[..., kept], alsb.BlockCS(MASKS.phi[kept])) - 1.5


@pytest.mark.parametrize("signed", [False, True])
def test_a_fading_lamp_is_divided_out(signed):
    x = torch.linspace(0, 1, 24)[:, None] * torch.linspace(0, 3, 32).sin()
    op = alsb.BlockCS(2 * MASKS.phi - 1) if signed else MASKS
    y = op(x).double() + 0.05 * randn(1, 1, 340)
    faded = DARK + y * torch.linspace(1, 0.85, 340)
    assert alsb.calibrate(faded, op).lamp and not alsb.calibrate(DARK + y, op).lamp
    assert score(faded, op, x) > score(DARK + y, op, x) - 2


@pytest.mark.parametrize("count", [520, 560, 600])
def test_missing_readings_do_not_pass_for_a_fading_lamp(count):
    op = alsb.BlockCS(randn(700, 32, 32) > 0)
    y = op(SCENE[:32, :32]).double() + 2 * randn(1, 1, 700, seed=1)
    assert alsb.calibrate(y[..., :count], op, noise_std=0).lamp == ()


def test_a_strong_drift_hides_neither_a_lag_nor_wrong_masks():
    drift = torch.linspace(0, 30, 340) * CLEAN.std()
    assert faults(late(CLEAN + drift, 5)[..., :340])[0] == 5
    wrong = alsb.BlockCS(MASKS.phi.flip(0))
    assert survey_run(wrong.bind(CLEAN + drift, None)[0], Faults()).explained < 0.1


def test_a_wandering_baseline_under_hadamard_patterns_costs_little():
    op = alsb.HadamardCS((64, 64), 0.3)
    y = op(SCENE)
    wandering = y + 0.1 * torch.linspace(0, 8, len(y)).sin()
    ignored = psnr(alsb.recover(wandering, op, preset="fast"), SCENE)
    assert ignored + 2 < score(wandering, op, SCENE) > score(y, op, SCENE) - 1


@pytest.mark.parametrize("scene", [SCENE, (SCENE > 0.5).float(), torch.zeros(64, 64)])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_clean_run_has_no_fault(scene, noise):
    bars = torch.nn.functional.pad(scene[:16, :8].mean().expand(16, 8), (8, 16, 0, 16))
    for x in (scene[:32, :32], bars):
        for op in (
            alsb.BlockCS(randn(200, 32, 32) > 0),
            alsb.BlockCS.gaussian(0.5, 8),
            alsb.HadamardCS((32, 32), 0.4),
            alsb.BlockCS(alsb.HadamardCS((32, 32), 0.2).patterns() > 0),
        ):
            y = op(x)
            assert faults(y + noise * randn(*y.shape), op)[:3] == (0, 0, ())


def test_what_is_given_is_not_sought():
    y = with_values(fading(late(CLEAN, 2)), [50], 9.0)
    assert faults(y, given=Faults(0, (7,), 0)) == (0, 2, (7,), 0)
    assert faults(y, given=Faults(left_out=(50,), drift=3)) == (2, 2, (50,), 3)


def test_a_calibration_repeats_the_recovery_with_gradients_and_baselines():
    y = with_values(fading(late(CLEAN, -2)), [50], 9.0)
    found = pickle.loads(pickle.dumps(alsb.calibrate(y, MASKS, noise_std=0)))
    auto = alsb.recover(y.requires_grad_(), MASKS, preset=short(), data_range="auto")
    assert torch.equal(alsb.recover(y, MASKS, preset=short(), calibration=found), auto)
    auto.square().sum().backward()
    assert (y.grad == 0).flatten().nonzero()[:, 0].tolist() == [50]
    assert psnr(100 * alsb.baselines.tv(y, MASKS, calibration=found).float(), X) > 17


def test_the_share_explained_tells_right_masks_from_wrong_ones():
    def explained(op, y):
        return survey_run(op.bind(y, None)[0], Faults()).explained

    assert explained(MASKS, CLEAN) > 0.8
    assert explained(alsb.BlockCS(MASKS.phi.flip(0)), CLEAN) < 0.1
    hadamard = alsb.HadamardCS((64, 64), 0.3)
    assert explained(hadamard, hadamard(SCENE)) is None


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (CLEAN[..., 1:], {}, r"y must have shape \(\.\.\., rows, cols, 340\)"),
        (CLEAN[..., 1:].flip(-1), {"data_range": "auto"}, "339 readings for 340 masks"),
        (CLEAN, {"calibration": alsb.Calibration(surplus=2)}, "340 readings.*make 342"),
        (CLEAN, {"calibration": alsb.Calibration(left_out=[340])}, "reading 340"),
        (CLEAN, {"calibration": alsb.Calibration(lag=400)}, "lag of 400.*too few"),
        (CLEAN, {"calibration": alsb.Calibration(drift=10**9)}, "too few with a drift"),
    ],
)
def test_what_does_not_fit_is_refused_with_its_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        alsb.recover(y, MASKS, **options)


def test_other_operators_have_no_run():
    op = alsb.ScrambledCS((24, 32))
    with pytest.raises(ValueError, match="masks or Hadamard"):
        alsb.recover(op(X), op, calibration=replace(alsb.Calibration(), lag=1))


@settings(max_examples=60)
@given(
    count=st.sampled_from([1, 2, 9, 31, 32, 33, 64, 100]),
    side=st.sampled_from([1, 2, 4, 8]),
    masks=st.sampled_from(["random", "alike", "one pixel", "Hadamard"]),
    blocks=st.sampled_from([1, 3]),
    readings=st.sampled_from(["noise", "zeros", "constant", "one spike", "a step", "a ramp"]),
)
def test_no_run_is_too_odd_to_calibrate(count, side, masks, blocks, readings):
    ops = {
        "random": lambda: alsb.BlockCS(randn(count, side, side)),
        "alike": lambda: alsb.BlockCS(torch.ones(count, side, side)),
        "one pixel": lambda: alsb.BlockCS(torch.eye(side**2)[torch.arange(count) % side**2]),
        "Hadamard": lambda: alsb.HadamardCS((2 * side, 8), min(count / (16 * side), 1)),
    }
    op = ops[masks]()
    size = op.size if masks == "Hadamard" else (blocks * side, blocks * side)
    y = op(torch.zeros(size))
    times = torch.arange(y.shape[-1])
    signals = {
        "noise": randn(*y.shape),
        "zeros": 0,
        "constant": 5,
        "one spike": 100 * (times == len(times) // 2),
        "a step": times > len(times) // 3,
        "a ramp": times,
    }
    result = alsb.recover(y + signals[readings], op, size, short(), "auto", "auto")
    assert result.shape == size and result.isfinite().all()
