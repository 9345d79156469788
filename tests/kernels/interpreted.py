"""Compares the Triton kernels with the reference, on CPU tensors, in Triton's interpreter.

``test_triton.py`` runs this under TRITON_INTERPRET=1, with the name of one check. It prints the
kernels that were launched.
"""

import sys
import warnings
from dataclasses import replace

import torch
from support import dct, patches, photo, psnr, randn, round_trip, short
from triton.runtime.interpreter import InterpretedFunction

import alsb_torch as alsb
from alsb_torch.config import Groups
from alsb_torch.kernels import choice, self_checks
from alsb_torch.kernels.contract import AtomUpdate, CodingRequest, MatchingRequest, unit_atoms
from alsb_torch.kernels.cuda import launching, learning, pursuit
from alsb_torch.kernels.patches import PatchGrid, Signals, taper
from alsb_torch.kernels.reference.matching import gather, pixel_offsets
from alsb_torch.priors.contract import Context
from alsb_torch.priors.groups import GroupPrior
from alsb_torch.runtime import memory
from alsb_torch.sparse.dictionaries import overcomplete_dct

TRITON = choice.Backend("triton")
REFERENCE = choice.REFERENCE


def speed_up_the_interpreter():
    """It patches Triton's language anew at each call of a helper. Once for each is enough."""
    patch_and_call = InterpretedFunction.__call__
    called = set()

    def call(helper, *arguments, **options):
        if helper in called:
            return helper.rewrite()(*arguments, **options)
        called.add(helper)
        return patch_and_call(helper, *arguments, **options)

    if hasattr(InterpretedFunction, "rewrite"):
        InterpretedFunction.__call__ = call


def assert_agree(found, expected):
    """Compare two tensors, or two sequences of them."""
    torch.testing.assert_close(found, expected, atol=2e-4, rtol=1e-3)


def two_photos(height, width):
    return torch.stack([photo(height, width, 110, 120), photo(height, width, 150, 110)])


def compare_omp(signals, dictionary, tol, max_atoms):
    """Return Triton's codes and the reference's, which must have the same counts and fits."""
    found = alsb.omp(signals, dictionary, tol=tol, max_atoms=max_atoms, backend="triton")
    expected = alsb.omp(signals, dictionary, tol=tol, max_atoms=max_atoms, backend="torch")
    assert torch.equal(found.counts, expected.counts)
    torch.testing.assert_close(
        found.to_dense() @ dictionary,
        expected.to_dense() @ dictionary,
        atol=1e-4 * float(signals.abs().max()),
        rtol=0,
    )
    return found, expected


def atom_counts(signals, dictionary, tol, max_atoms):
    found, _ = compare_omp(signals, dictionary, tol=tol, max_atoms=max_atoms)
    return found.counts.tolist()


def check_pursuit():
    pursuit._SECOND_PASS_PROGRAMS = 2  # so each takes several from the queue
    signals = patches(24) + 0.01 * randn(24, 64)
    found, expected = compare_omp(signals, dct(), tol=2000.0, max_atoms=32)
    assert torch.equal(found.indices, expected.indices)
    assert found.counts.min() == 0
    assert (found.counts > 8).sum() > 2

    distinct = randn(3, 16)
    duplicates_and_zero = torch.cat([distinct, distinct, torch.zeros(1, 16)])
    signals = torch.cat([randn(3, 16, seed=1), torch.zeros(1, 16), distinct[:1]])
    assert atom_counts(signals, duplicates_and_zero, tol=0.0, max_atoms=99) == [3, 3, 3, 0, 1]

    strided = randn(20, 2).T
    assert atom_counts(strided, randn(70, 20, seed=1), tol=0.0, max_atoms=9) == [9, 9]
    with_tail = randn(300, 20, seed=1)
    assert atom_counts(with_tail[[3, 290]] + with_tail[280], with_tail, 1e-4, 9) == [2, 2]
    for atoms, ends in ((128, [0, 127]), (320, [0, 255, 256, 319])):  # of the head and the tail
        full = randn(atoms, 20, seed=1)
        assert set(atom_counts(torch.cat([full[ends], -full[ends]]), full, 1e-4, 4)) == {1}
    one_atom = randn(1, 4, seed=1)
    assert atom_counts(randn(2, 4), one_atom, tol=0.0, max_atoms=1) == [1, 1]
    long_signals = randn(2, 200)
    assert atom_counts(long_signals, randn(9, 200, seed=1), tol=1e300, max_atoms=4) == [0, 0]


def compare_coding(images, side, stride, pixel_tol, plain=False, frames=1, depth=1):
    """Code the patches and replace the stale atoms on both back ends; return the atom counts."""
    grid = PatchGrid(images.shape[1:], side, stride, (1, 0), frames=frames, depth=depth)
    padded = grid.pad(images)
    atoms = overcomplete_dct(side, 40, depth).float()
    atoms = atoms + 0.02 * randn(len(padded), *atoms.shape)
    atoms[:, 7] = atoms[:, 3]  # a duplicate, to be replaced
    dictionary, _ = unit_atoms(atoms)
    variation = torch.exp(0.3 * randn(len(padded), grid.rows, grid.columns))
    request = CodingRequest(
        grid=grid,
        tol=pixel_tol * side**2,
        factors=variation,
        max_atoms=10,
        cautious=not plain,
        weighted=not plain,
        taper=taper(side, 0.5, images),
        keep_supports=True,
    )
    found = TRITON.code_patches(padded, dictionary, request)
    expected = REFERENCE.code_patches(padded, dictionary, request)
    assert_agree(found, expected)
    assert_agree(
        TRITON.replace_stale(found.update, grid.signals(padded)),
        REFERENCE.replace_stale(expected.update, grid.signals(padded)),
    )
    return expected.counts


def check_coding():
    learning._SIGNALS_PER_SHARE = 8  # so there are several shares
    images = two_photos(12, 15)
    assert compare_coding(images, side=7, stride=2, pixel_tol=4e-4).max() > 8
    compare_coding(images[:1], side=9, stride=4, pixel_tol=1e-3, plain=True)  # over 64 pixels
    compare_coding(images[:1, :3, :1], side=4, stride=4, pixel_tol=1e-3)  # smaller than a patch
    clip = torch.cat([images, images.flip(1)])[:3, :6, :7]
    compare_coding(clip, side=4, stride=3, pixel_tol=1e-3, frames=3, depth=2)
    flat = torch.full((1, 8, 8), 0.5)
    assert not compare_coding(flat, side=6, stride=3, pixel_tol=1e-3).any()
    memory.budget = lambda device: 1  # a band for each row
    compare_coding(images[:1], side=6, stride=3, pixel_tol=1e-3)


def check_learning():
    signals = patches(20)[None] / 255
    dictionary, _ = unit_atoms(randn(1, 30, 64))
    for rows, tol in ((signals, 0.3), (torch.zeros(1, 1, 64), 0.0)):
        assert_agree(
            TRITON.learn(rows, dictionary, tol=tol, max_atoms=3),
            REFERENCE.learn(rows, dictionary, tol=tol, max_atoms=3),
        )
    all_stale = torch.ones(1, 30, dtype=torch.bool)
    for cost in (torch.ones(1, 20), torch.zeros(1, 20), randn(1, 20).clamp(min=0)):
        update = AtomUpdate(dictionary, all_stale, cost)
        assert_agree(
            TRITON.replace_stale(update, Signals.listed(signals)),
            REFERENCE.replace_stale(update, Signals.listed(signals)),
        )


def distances_of(corners, padded, search):
    """Return each match's squared distance from its reference. A corner outside would raise."""
    searched = padded if search.source is None else search.source
    matches = gather(searched, pixel_offsets(corners, search.grid.patch_size, searched.shape[2]))
    references = search.grid.windows(padded).flatten(4)[:, :, 0]
    return (matches - references[..., None, :]).square().sum(-1)


def compare_matching(images, side, radius, members, source=None):
    """Equal distances may come in any order, so those are compared, and not the corners."""
    grid = PatchGrid(images.shape[1:], patch_size=side, stride=side)
    padded = grid.pad(images)
    search = MatchingRequest(grid, radius=radius, members=members, source=source)
    found = TRITON.match(padded, search)
    expected = REFERENCE.match(padded, search)
    found_distances = distances_of(found, padded, search)
    expected_distances = distances_of(expected, padded, search)
    if images.isnan().any():
        return  # any corners will do that lie inside
    assert_agree(found_distances, expected_distances)
    for corners in (found, expected):
        assert corners.sort().values.diff().all()  # no member comes twice
    if source is None:
        assert torch.equal(found[..., 0], expected[..., 0])  # the reference patch itself


def check_matching():
    images = two_photos(14, 19)
    compare_matching(images, side=5, radius=4, members=6)
    compare_matching(images, side=7, radius=23, members=5, source=images[:, 2:11, 1:14])
    compare_matching(torch.zeros(1, 8, 8), side=4, radius=3, members=5)
    compare_matching(images[:1, :4, :5], side=4, radius=1, members=99)  # too few candidates
    compare_matching(torch.full((1, 8, 8), torch.nan), side=4, radius=3, members=5)
    grid = PatchGrid((5, 16), 4, stride=4, frames=11, depth=2, frame_stride=4)
    clip = grid.pad(randn(11, 5, 16))
    search = MatchingRequest(grid, radius=1, members=6)
    assert torch.equal(TRITON.match(clip, search), REFERENCE.match(clip, search))


def check_low_rank():
    noisy = two_photos(9, 12) + 0.02 * randn(2, 9, 12)
    for settings, frames in (
        (Groups(scales=((4, 9),), radius=3, sharpness=1), 1),  # with cross-scale patches
        (Groups(scales=((5, 40, 2, 5),), radius=4), 2),
    ):
        context = replace(Context.for_denoising(noisy, TRITON), frames=frames, subrate=0.25)
        prior = GroupPrior(settings, context)
        prior._match = GroupPrior(settings, replace(context, backend=REFERENCE))._match
        assert_agree(prior(noisy, 0.02), prior.frozen(noisy))


def check_recovery():
    images = two_photos(9, 9)
    config = short("best", 2, patch_size=8, atoms=36, max_atoms=8)
    op = alsb.BlockCS.gaussian(0.5, 9)
    found = round_trip(images, op, config, backend="triton")
    expected = round_trip(images, op, config, backend="torch")
    assert psnr(found, expected) > 60


SMALL_SIZES = {
    "pursuit": (20, 9),
    "learning": (20, 16, 9),
    "coding": (20, 16, 9),
    "replacement": (20, 16),
    "matching": (2, 1),
    "low_rank": (9,),
}


def shrink_the_self_checks():
    """Scale their signals down, for the interpreter, and with them what those are to overflow."""
    self_checks.SIGNALS = 32
    learning._SIGNALS_PER_SHARE = 24
    pursuit._SECOND_PASS_PROGRAMS = 12


def check_self_checks():
    shrink_the_self_checks()
    for kernel, sizes in SMALL_SIZES.items():
        assert TRITON.serves(kernel, torch.device("cpu"), *sizes)


CHECKS = {
    "pursuit": check_pursuit,
    "coding": check_coding,
    "learning": check_learning,
    "matching": check_matching,
    "low_rank": check_low_rank,
    "recovery": check_recovery,
    "self_checks": check_self_checks,
}


def main(check):
    warnings.simplefilter("error", UserWarning)  # falling back to torch would pass unseen
    speed_up_the_interpreter()
    launched = set()
    start = launching.start

    def note_and_start(kernel, *arguments, **settings):
        launched.add(kernel.__name__)
        start(kernel, *arguments, **settings)

    launching.start = note_and_start
    if check != "self_checks":
        choice.self_check = lambda *arguments: None  # they are slow in the interpreter
    CHECKS[check]()
    print(*launched)


if __name__ == "__main__":
    main(sys.argv[1])
