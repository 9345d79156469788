"""Every operator in ``operator_list.py`` against the one contract."""

import ast
import copy
import pickle
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from operator_list import OPERATORS, each_grey_operator, each_operator, scene_for
from support import ROOT, photo, psnr, randn, short
from torch.autograd import gradcheck

import alsb_torch as alsb

SIZE = 32, 64


def inner(left, right):
    """Return the real inner product, which counts a complex number as two."""
    return (left.conj() * right).real.sum()


def in_double(x):
    return x.to(torch.promote_types(x.dtype, torch.float64))


def noise_like(y):
    return randn(*y.shape, seed=2, dtype=y.dtype)


def fits(result, op, y):
    """Return whether measuring ``result`` gives ``y`` to within 1 %."""
    return (op(result) - y).norm() < 0.01 * y.norm()


@each_operator
@given(st.integers(0, 4), st.integers(0, 4), st.sampled_from([(), (2,), (2, 1)]))
def test_the_adjoint_is_exact(name, down, across, leading):
    size = 2**down, 2**across
    op = OPERATORS[name](size)
    scene = in_double(scene_for(op, size))
    x = randn(*leading, *scene.shape, seed=1, dtype=scene.dtype)
    y = noise_like(op(x))
    assert op.adjoint(y, size).shape == x.shape
    torch.testing.assert_close(inner(op(x), y), inner(x, op.adjoint(y, size)))


@each_operator
def test_a_sampling_has_an_exact_adjoint_and_so_have_some_of_its_rows(name):
    op = OPERATORS[name](SIZE)
    (sampling, y), _ = op.bind(op(in_double(scene_for(op, SIZE))), SIZE)
    rows = torch.arange(0, y.shape[-1], 3)
    some = sampling.select(rows)
    x = randn(sampling.channels, *SIZE, dtype=torch.float64)
    torch.testing.assert_close(some.measure(x), sampling.measure(x)[..., rows])
    for each, v in ((sampling, y), (some, y[..., rows])):
        torch.testing.assert_close(inner(each.measure(x), v), inner(x, each.spread(v)))


@each_operator
def test_it_names_the_signal_of_its_sampling(name):
    op = OPERATORS[name](SIZE)
    (sampling, _), _ = op.bind(op(scene_for(op, SIZE)), SIZE)
    assert op.signal == sampling.signal and op.joint == name.startswith("joint")


@each_operator
@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_recovery_fits_the_data_and_beats_the_start(name, preset):
    op = OPERATORS[name](SIZE)
    x = scene_for(op, SIZE)
    seen = []
    result = alsb.recover(op(x), op, SIZE, short(preset, 12), callback=seen.append)
    assert psnr(result, x) > max(psnr(seen[0].start, x), 18)
    assert fits(result, op, op(x))


@each_operator
def test_a_batch_gives_what_its_images_give(name):
    op = OPERATORS[name](SIZE)
    x = scene_for(op, SIZE)
    batch = in_double(torch.stack([x, 1 - x, x.flip(-2) / 2]))
    together = alsb.recover(op(batch), op, SIZE, short(iterations=1))
    for image, result in zip(batch, together, strict=True):
        assert psnr(alsb.recover(op(image), op, SIZE, short(iterations=1)), result) > 80
    assert alsb.recover(op(batch[:0]), op, SIZE).shape == (0, *x.shape)


@each_grey_operator
def test_noise_told_or_found_helps(name):
    size = 64, 64
    op = OPERATORS[name](size)
    x = photo(*size, top=20, left=20)
    noise = 0.08 * op.bind(op(x), size)[0].sampling.gain
    y = op(x) + noise * noise_like(op(x))
    untold = psnr(alsb.recover(y, op, size, "fast"), x)
    told = psnr(alsb.recover(y, op, size, "fast", noise_std=noise), x)
    found = psnr(alsb.recover(300 * y, op, size, "fast", "auto", "auto") / 300, x)
    assert told > untold + 0.3 and found > told - 1


@each_operator
def test_the_gradient_is_exact_while_the_choices_hold(name):
    """Steps this small change no support, and the DCT does not learn."""
    op = OPERATORS[name]((8, 8))
    config = short(iterations=2, dictionary="dct", clamp=False)
    y = op(in_double(scene_for(op, (8, 8), top=105, left=115))).requires_grad_()
    assert gradcheck(
        lambda y: alsb.recover(y, op, (8, 8), config, noise_std=0.01), y, fast_mode=True
    )


@pytest.mark.cuda
@each_operator
def test_cuda_agrees_with_the_cpu(name):
    op = OPERATORS[name](SIZE)
    x = scene_for(op, SIZE)
    on_cpu = alsb.recover(op(x), op, SIZE, "fast")
    on_gpu = alsb.recover(op(x.cuda()), op, SIZE, "fast")
    assert on_gpu.is_cuda and psnr(on_gpu.cpu(), x) == pytest.approx(psnr(on_cpu, x), abs=0.5)


@each_grey_operator
def test_what_needs_blocks_says_so_and_the_other_baselines_work(name):
    op = OPERATORS[name](SIZE)
    y = op(scene_for(op, SIZE))
    for method in (alsb.baselines.tv, alsb.baselines.dwt, alsb.baselines.cos):
        assert fits(method(y, op, SIZE), op, y)
    if not isinstance(op, alsb.BlockCS):
        with pytest.raises(ValueError, match="needs a BlockCS.*paper"):
            alsb.baselines.mh(y, op, SIZE)
        with pytest.raises(ValueError, match="needs a BlockCS.*paper"):
            alsb.recover(y, op, SIZE, "paper")


@each_operator
def test_it_behaves_like_other_modules(name):
    op = OPERATORS[name](SIZE)
    x = scene_for(op, SIZE)
    y = op(x)
    twins = [copy.deepcopy(op), copy.deepcopy(op).double().float()]
    if op.kind:
        twins += [pickle.loads(pickle.dumps(op)), type(op)(**op.describe())]
        twins[-1].load_state_dict(op.state_dict())
    assert all(torch.equal(twin(x), y) for twin in twins)
    assert torch.equal(op(x.numpy()), y) and op.adjoint(y.numpy(), SIZE).shape == x.shape
    with pytest.raises(ValueError, match=r"y must .*shape"):
        op.adjoint(y[..., :-1], SIZE)


def test_no_files_of_the_operators_import_each_other_even_for_a_type():
    imports = {}
    for path in (ROOT / "alsb_torch" / "operators").rglob("*.py"):
        package = ".".join(path.relative_to(ROOT).parent.parts)
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imports[f"{package}.{path.stem}".removesuffix(".__init__")] = [
            resolve_name("." * node.level + (node.module or ""), package)
            for node in nodes
            if isinstance(node, ast.ImportFrom)
        ]
    TopologicalSorter(imports).prepare()  # raises on a cycle
