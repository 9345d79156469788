"""The operator that the options describe, made from a seed or from the file that they name."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import torch

from ..formats.arrays import Array, ArrayFile, open_arrays
from ..formats.guards import Note, describe, reading
from ..names import ORDERINGS
from ..notes import note as add_note
from ..operators.blocks import BlockCS
from ..operators.contract import Operator
from ..operators.fourier import FourierCS
from ..operators.hadamard import HadamardCS
from ..operators.pixels import PixelCS
from ..operators.scrambled import ScrambledCS
from .options import Options
from .selection import select_mask, select_phi
from .single_pixel.phi import infer_operator, load_phi

DEFAULT_SUBRATE = 0.3
_DEFAULT_BLOCK_SIZES = {"blocks": 32, "designed": 33}  # the paper's, and that of deep CS
_SUBRATE_ROUNDING = 0.005  # a subrate that is given to two decimals agrees with Φ's own


def make_operator(options: Options, note: Note) -> Operator:
    """Return the operator that the options describe, for ``options.size`` if it needs one."""
    options.check_operator()
    if options.is_blockwise:
        return make_block_operator(options, note)
    if options.operator in ("fourier", "pixels"):
        return make_masked_operator(read_mask(options, note), options)
    if options.operator == "hadamard":
        return make_hadamard_operator(options, note)
    size = options.required_size()
    options.limits.image(size)
    subrate = options.subrate or DEFAULT_SUBRATE
    return ScrambledCS(size, subrate, seed=options.seed, channels=3 if options.joint_colour else 1)


def make_block_operator(options: Options, note: Note) -> BlockCS:
    """Return the operator in the file ``options.phi``, or without one a seeded random operator."""
    if options.joint_colour and options.order == "column":
        raise ValueError("--order does not apply to --joint-colour, whose masks are not flattened")
    if options.phi is None:
        return _make_seeded_block_operator(options)

    op = read_block_operator(options.phi, options, note=note)
    if options.joint_colour and not op.joint:
        raise ValueError(
            f"--joint-colour needs a --phi of M x 3 x h x w, but {options.phi} is grey"
        )
    subrate_agrees = (
        options.subrate is None or abs(options.subrate - op.subrate) < _SUBRATE_ROUNDING
    )
    side = options.block_size
    block_size_agrees = side is None or op.block_shape == (side, side)
    if not (subrate_agrees and block_size_agrees):
        raise ValueError(
            f"{options.phi} has subrate {op.subrate:.3g} and blocks of {describe(op.block_shape)}; "
            "leave out --subrate and --block-size"
        )
    return op


def _make_seeded_block_operator(options: Options) -> BlockCS:
    """Return a Gaussian or a designed Φ, if the largest matrix on the way is within the limit."""
    subrate = options.subrate or DEFAULT_SUBRATE
    side = options.block_size or _DEFAULT_BLOCK_SIZES[options.operator_kind]
    pixels = side**2
    if options.operator == "designed":
        options.limits.phi((pixels, pixels))  # the pixels' covariance
        op = BlockCS.designed(subrate, side, options.seed)
    else:
        channels = 3 if options.joint_colour else 1
        mask_count = max(1, round(subrate * pixels))
        options.limits.phi((channels * mask_count, channels * pixels))
        op = BlockCS.gaussian(subrate, block_size=side, seed=options.seed, channels=channels)
    op.order = options.order or "row"
    return op


def read_block_operator(path: Path, options: Options, note: Note) -> BlockCS:
    """Return the operator whose Φ is in a file, with no y to go by."""
    with open_operator_file(path, options, note=note) as file:
        phi = load_phi(file, select_phi(file, options), options)
        return infer_operator(phi, options, note=file.note)


def read_mask(options: Options, note: Note) -> Array:
    """Return the array in the file ``options.mask``: a mask, or a list of frequencies."""
    if options.mask is None:
        raise ValueError(f"--operator {options.operator} needs --mask FILE")
    with open_operator_file(options.mask, options, note=note) as file:
        return file.load(select_mask(file, options), options.limits.image)


def make_masked_operator(mask: Array, options: Options) -> FourierCS | PixelCS:
    """Return the operator of the mask from ``options.mask``. A size must be its own."""
    assert options.mask is not None
    constructor = FourierCS if options.operator == "fourier" else PixelCS
    with reading(options.mask):
        op = constructor(torch.from_numpy(mask))
    if op.is_soft:
        add_note(
            f"inferred: {options.mask.name} is a soft mask, whose values multiply the readings"
        )
    if options.size is not None and options.size != op.size:
        raise ValueError(f"the mask is {describe(op.size)}, but the image {describe(options.size)}")
    return op


def make_hadamard_operator(options: Options, note: Note) -> HadamardCS:
    """Return the operator whose ordering is named, or is a file that lists the rows."""
    size = options.required_size()
    options.limits.image(size)
    ordering = "zigzag" if options.ordering is None else options.ordering
    if ordering in ORDERINGS:
        subrate = options.subrate or DEFAULT_SUBRATE
        return HadamardCS(size, subrate=subrate, ordering=ordering, seed=options.seed)

    path = Path(ordering)
    if not path.exists():
        raise ValueError(f"--ordering must be {', '.join(ORDERINGS)} or a file; got {str(path)!r}")
    with open_operator_file(path, options, note=note) as file:
        rows = file.load(file.only("list of rows"), options.limits.samples).squeeze()
    return HadamardCS(size, subrate=options.subrate, ordering=torch.from_numpy(rows))


@contextlib.contextmanager
def open_operator_file(path: Path, options: Options, note: Note) -> Iterator[ArrayFile]:
    """Open a file that holds Φ, a mask or an ordering. Each note about it gets the file's name."""

    def note_with_name(message: str) -> None:
        note(f"{message} (in {path.name})")

    with open_arrays(path, options.limits.phi, note_with_name, decimal=options.decimal) as file:
        yield file
