"""What is particular to each operator on the whole image."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import photo, psnr, randn, round_trip, short

import alsb_torch as alsb
from alsb_torch.names import ORDERINGS
from alsb_torch.operators.whole import WholeImage


@given(st.integers(1, 70), st.integers(1, 70), st.floats(0.001, 1))
def test_scrambled_rows_are_orthonormal_at_any_size(height, width, subrate):
    op = alsb.ScrambledCS((height, width), subrate)
    y = randn(op.count, dtype=torch.float64)
    allowed = subrate * height * width
    assert op.count == 1 or allowed - 1 < op.count <= allowed + 1e-6
    torch.testing.assert_close(op(op.adjoint(y)), y)


def test_scrambled_begins_with_the_lowest_frequencies():
    x = randn(15, 22).double()
    op = alsb.ScrambledCS((15, 22), 0.25)
    spectrum = scipy.fft.dctn(x.numpy(), norm="ortho")
    np.testing.assert_allclose(op(x)[:4], spectrum[[0, 0, 1, 1], [0, 1, 0, 1]])
    assert (op.count, op.direct) == (82, 25)


@pytest.mark.parametrize("ordering", ORDERINGS)
@pytest.mark.parametrize("size", [(8, 8), (4, 32), (1, 16), (64, 2)])
def test_patterns_are_two_valued_orthogonal_and_what_is_measured(ordering, size):
    op = alsb.HadamardCS(size, 0.5, ordering)
    x = randn(*size).double()
    rows = op.patterns().flatten(1).double()
    assert rows.abs().eq(1).all()
    assert torch.equal(op.patterns(2, 5), op.patterns()[2:5])
    cut_short = alsb.HadamardCS(size, 0.25, ordering)
    assert torch.equal(cut_short.patterns(), op.patterns(0, op.count // 2))
    torch.testing.assert_close(rows @ rows.T, x.numel() * torch.eye(len(rows)).double())
    torch.testing.assert_close(op(x), rows @ x.flatten() / x.numel() ** 0.5)


def all_patterns(ordering):
    return alsb.HadamardCS((8, 8), 1, ordering).patterns()


def sign_changes(values):
    return int(values.diff().ne(0).sum())


def connected_pieces(pattern):
    return sum(scipy.ndimage.label(pattern == sign)[1] for sign in (1, -1))


def test_the_orderings_are_what_their_names_say():
    natural = all_patterns("natural")
    assert np.array_equal(natural.flatten(1), scipy.linalg.hadamard(64))
    assert [sign_changes(p.flatten()) for p in all_patterns("sequency")] == list(range(64))
    changes = [(sign_changes(p[:, 0]), sign_changes(p[0])) for p in all_patterns("zigzag")]
    assert changes[:7] == [(0, 0), (0, 1), (1, 0), (2, 0), (1, 1), (0, 2), (0, 3)]
    changes = [(sign_changes(p[:, 0]), sign_changes(p[0])) for p in all_patterns("walsh")]
    assert changes == [(down, across) for down in range(8) for across in range(8)]
    pieces = [connected_pieces(p) for p in all_patterns("cake")]
    assert pieces == sorted(pieces)
    assert pieces[-1] == 64
    assert torch.equal(alsb.HadamardCS((8, 8), ordering=[9, 0]).patterns(), natural[[9, 0]])


def test_fourier_is_the_masked_fft_and_uses_its_symmetry():
    x = photo(20, 24)
    mask = torch.ones(20, 24)
    mask[:, 13:] = 0  # half of the spectrum says everything of a real image
    op = alsb.FourierCS(255 * mask)
    torch.testing.assert_close(op(x), mask * torch.fft.fft2(x, norm="ortho"))
    assert psnr(round_trip(x, op, short()), x) > 80


def test_a_shifted_mask_is_not_silent():
    with pytest.warns(UserWarning, match="ifftshift"):
        alsb.FourierCS(torch.nn.functional.pad(torch.ones(4, 4), (6, 6, 6, 6)))


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (lambda x: x.roll(1, 0), lambda y: y.roll(1, 0), "not the adjoint"),
        (lambda x: 2 * x, lambda y: y / 2, "not the adjoint"),
        (torch.fft.fft2, torch.fft.ifft2, "not the adjoint"),
        (lambda x: x + 1, lambda y: y, "not linear"),
        (lambda x: x[::2], lambda y: y, r"adjoint must return the shape \(16, 16\)"),
        (lambda x: None, lambda y: y, "result of forward"),
    ],
)
def test_a_wrong_pair_is_named_on_every_use(forward, adjoint, message):
    op = alsb.LinearCS(forward, adjoint, size=(16, 16))
    for _ in range(2):
        with pytest.raises((ValueError, TypeError), match=message):
            op(photo(16, 16))


def test_a_linear_pair_may_hold_one_dtype_and_a_parameter():
    matrix = torch.nn.Parameter(randn(150, 400) / 20)
    op = alsb.LinearCS(
        lambda x: matrix @ x.flatten(), lambda y: (y @ matrix).view(20, 20), (20, 20)
    )
    x = photo(20, 20)
    result = alsb.recover(op(x).detach(), op, None, short(), "auto", "auto")
    (result - x).square().sum().backward()
    assert psnr(result, x) > 20
    assert matrix.grad.isfinite().all()
    assert matrix.grad.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: alsb.ScrambledCS((4, 0)), "size"),
        (lambda: alsb.ScrambledCS((8, 8), 1.5), "subrate"),
        (lambda: alsb.ScrambledCS((8, 8))(torch.ones(8, 8, 3)), "movedim"),
        (lambda: alsb.ScrambledCS((8, 8)).adjoint(torch.ones(16), (8, 9)), "size must be"),
        (lambda: alsb.HadamardCS((8, 12)), "powers of two"),
        (lambda: alsb.HadamardCS((8, 8), ordering="spiral"), "ordering.*spiral"),
        (lambda: alsb.HadamardCS((8, 8), ordering=[1, 64]), "from 0 to 63"),
        (lambda: alsb.HadamardCS((8, 8), 0.5, [1, 2]), "more than the 2 rows"),
        (lambda: alsb.FourierCS(1 + torch.rand(4, 4)), "one other value"),
        (lambda: alsb.recover(torch.ones(4, 4), alsb.FourierCS(torch.eye(4))), "complex"),
        (lambda: alsb.LinearCS(None, abs, (2, 2)), "forward must be callable"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


class Weighted(WholeImage):
    def __init__(self):
        super().__init__((4, 4))
        self.count = 3
        self.register_buffer("matrix", randn(16, 3))

    def measure(self, images):
        return images.flatten(1) @ self.matrix

    def spread(self, readings):
        return (readings @ self.matrix.T).unflatten(1, self.size)


@pytest.mark.parametrize("stored", [torch.float32, torch.float64])
@pytest.mark.parametrize("given", [torch.float32, torch.float64])
def test_buffers_of_floats_follow_the_dtype_of_the_data(stored, given):
    op = Weighted().to(stored)
    x = randn(4, 4, dtype=given)
    torch.testing.assert_close(op(x), x.flatten() @ op.matrix.to(given))
    assert op.adjoint(op(x)).dtype == given and op.matrix.dtype == stored
    assert alsb.recover(op(x), op, preset="fast", data_range="auto").dtype == given
