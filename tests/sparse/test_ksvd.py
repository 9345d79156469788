import pytest
import torch
from support import CPU_BACKENDS, dct, patches, randn
from torch.nn.functional import normalize

from alsb_torch import ksvd, omp

each_backend = pytest.mark.parametrize("backend", CPU_BACKENDS)


@each_backend
def test_finds_a_planted_dictionary(backend):
    truth = normalize(randn(30, 20))
    codes = torch.zeros(1500, 30).scatter(
        1, randn(1500, 30, seed=1).topk(3).indices, randn(1500, 3, seed=2)
    )
    learned = ksvd(
        codes @ truth, randn(30, 20, seed=3), iterations=60, max_atoms=3, backend=backend
    )
    assert ((truth @ learned.T).abs().amax(1) > 0.98).sum() >= 27


@each_backend
def test_real_patches_need_fewer_atoms(backend):
    signals = patches(3000)
    learned = ksvd(signals, dct(), 5417.0, 10, backend=backend)
    torch.testing.assert_close(learned.norm(dim=1), torch.ones(256))
    assert (
        omp(signals, learned, 5417.0).counts.sum() < 0.8 * omp(signals, dct(), 5417.0).counts.sum()
    )


@each_backend
def test_dead_and_duplicate_atoms_are_replaced(backend):
    first = dct()[:40].clone()
    first[20:30], first[30:] = first[1], 0
    learned = ksvd(patches(1000), first, 5417.0, 1, backend=backend)
    torch.testing.assert_close(learned.norm(dim=1), torch.ones(40))
    assert (learned @ learned.T).tril(-1).abs().max() < 0.99


@each_backend
@pytest.mark.parametrize("count", [0, 3])
def test_nothing_to_learn_leaves_the_dictionary(backend, count):
    torch.testing.assert_close(ksvd(torch.zeros(count, 64), dct(), 1.0, 2, backend=backend), dct())


def test_the_back_ends_agree():
    signals = (patches(5000) + 0.01 * randn(5000, 64)).double()
    results = [ksvd(signals, dct(), 5417.0, 1, backend=name) for name in CPU_BACKENDS]
    torch.testing.assert_close(*results)
