"""The operator that the hints describe, made from a seed or from the file that they name."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import torch

from ..formats.arrays import Array, ArrayFile, open_arrays
from ..formats.guards import Limits, Note, describe, reading
from ..names import ORDERINGS
from ..operators.blocks import BlockCS
from ..operators.contract import Operator
from ..operators.fourier import FourierCS
from ..operators.hadamard import HadamardCS
from ..operators.pixels import PixelCS
from ..operators.scrambled import ScrambledCS
from .hints import Hints
from .selection import select_mask, select_phi
from .single_pixel.phi import infer_operator

_DEFAULT_SUBRATE = 0.3
_DEFAULT_BLOCK_SIZES = {"blocks": 32, "designed": 33}  # the paper's, and that of deep CS
_SUBRATE_ROUNDING = 0.005  # a subrate that is given to two decimals agrees with Φ's own


def make_operator(hints: Hints, limits: Limits, note: Note) -> Operator:
    """Return the operator that the hints describe. One on the whole image is for ``hints.size``."""
    hints.check_operator()
    if hints.is_blockwise:
        return make_block_operator(hints, limits, note)
    if hints.operator in ("fourier", "pixels"):
        return make_masked_operator(read_mask(hints, limits, note), hints)
    if hints.operator == "hadamard":
        return make_hadamard_operator(hints, limits, note)
    size = hints.required_size()
    limits.image(size)
    subrate = hints.subrate or _DEFAULT_SUBRATE
    return ScrambledCS(size, subrate, seed=hints.seed, channels=3 if hints.joint_colour else 1)


def make_block_operator(hints: Hints, limits: Limits, note: Note) -> BlockCS:
    """Return the operator in the file ``hints.phi``, or without one a seeded random operator."""
    if hints.joint_colour and hints.order == "column":
        raise ValueError("--order does not apply to --joint-colour, whose masks are not flattened")
    if hints.phi is None:
        return _make_seeded_block_operator(hints, limits)

    op = read_block_operator(hints.phi, hints, limits=limits, note=note)
    if hints.joint_colour and not op.joint:
        raise ValueError(f"--joint-colour needs a --phi of M x 3 x h x w, but {hints.phi} is grey")
    subrate_agrees = hints.subrate is None or abs(hints.subrate - op.subrate) < _SUBRATE_ROUNDING
    side = hints.block_size
    block_size_agrees = side is None or op.block_shape == (side, side)
    if not (subrate_agrees and block_size_agrees):
        raise ValueError(
            f"{hints.phi} has subrate {op.subrate:.3g} and blocks of {describe(op.block_shape)}; "
            "leave out --subrate and --block-size"
        )
    return op


def _make_seeded_block_operator(hints: Hints, limits: Limits) -> BlockCS:
    """Return a Gaussian or a designed Φ, if the largest matrix on the way is within the limit."""
    subrate = hints.subrate or _DEFAULT_SUBRATE
    side = hints.block_size or _DEFAULT_BLOCK_SIZES[hints.operator_kind]
    pixels = side**2
    if hints.operator == "designed":
        limits.phi((pixels, pixels))  # the pixels' covariance
        op = BlockCS.designed(subrate, side, hints.seed)
    else:
        channels = 3 if hints.joint_colour else 1
        mask_count = max(1, round(subrate * pixels))
        limits.phi((channels * mask_count, channels * pixels))
        op = BlockCS.gaussian(subrate, block_size=side, seed=hints.seed, channels=channels)
    op.order = hints.order or "row"
    return op


def read_block_operator(path: Path, hints: Hints, limits: Limits, note: Note) -> BlockCS:
    """Return the operator whose Φ is in a file, with no y to go by."""
    with open_operator_file(path, hints, limits=limits, note=note) as file:
        phi = file.load(select_phi(file, hints), limits.phi)
        return infer_operator(phi, hints, limits=limits, note=file.note)


def read_mask(hints: Hints, limits: Limits, note: Note) -> Array:
    """Return the array in the file ``hints.mask``: a mask, or a list of frequencies."""
    if hints.mask is None:
        raise ValueError(f"--operator {hints.operator} needs --mask FILE")
    with open_operator_file(hints.mask, hints, limits=limits, note=note) as file:
        return file.load(select_mask(file, hints), limits.image)


def make_masked_operator(mask: Array, hints: Hints) -> FourierCS | PixelCS:
    """Return the operator of the mask that was read from ``hints.mask``. A size must be its own."""
    assert hints.mask is not None
    constructor = FourierCS if hints.operator == "fourier" else PixelCS
    with reading(hints.mask):
        op = constructor(torch.from_numpy(mask))
    if hints.size is not None and hints.size != op.size:
        raise ValueError(f"the mask is {describe(op.size)}, but the image {describe(hints.size)}")
    return op


def make_hadamard_operator(hints: Hints, limits: Limits, note: Note) -> HadamardCS:
    """Return the operator whose ordering is named, or is a file that lists the rows."""
    size = hints.required_size()
    limits.image(size)
    ordering = "zigzag" if hints.ordering is None else hints.ordering
    if ordering in ORDERINGS:
        subrate = hints.subrate or _DEFAULT_SUBRATE
        return HadamardCS(size, subrate=subrate, ordering=ordering, seed=hints.seed)

    path = Path(ordering)
    if not path.exists():
        raise ValueError(f"--ordering must be {', '.join(ORDERINGS)} or a file; got {str(path)!r}")
    with open_operator_file(path, hints, limits=limits, note=note) as file:
        rows = file.load(file.only("list of rows"), limits.samples).squeeze()
    return HadamardCS(size, subrate=hints.subrate, ordering=torch.from_numpy(rows))


@contextlib.contextmanager
def open_operator_file(path: Path, hints: Hints, limits: Limits, note: Note) -> Iterator[ArrayFile]:
    """Open a file that holds Φ, a mask or an ordering. Each note about it gets the file's name."""

    def note_with_name(message: str) -> None:
        note(f"{message} (in {path.name})")

    with open_arrays(path, limits.phi, note_with_name, decimal=hints.decimal) as file:
        yield file
