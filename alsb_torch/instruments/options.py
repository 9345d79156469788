"""The one table of options: the command's flags, ``load``'s arguments, and where each applies.

This module does not import torch, so that ``--help`` is instant.
"""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ..formats.guards import Limits
from ..names import OPERATORS, ORDERINGS, ORDERS, PLACES
from ..notes import warn
from . import values
from .values import one_of, or_auto, values_file

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

# The kinds of input to which an option may apply. One input is of several kinds.
ANY = "any input"
IMAGE = "images that are sampled"
FOREIGN = "other programs' files"
SEEDED = "operators that are made from a seed"
MATRIX = "a stored Phi"
MASK = "a stored mask"
BLOCKS = "other programs' readings of blocks"
READINGS = "other programs' readings"
SERIES = "other programs' readings through masks or Hadamard patterns"
PIXELS = "scans that skip pixels"
PICTURE = "pictures"
KSPACE = "k-space"
VIDEO = "snapshots"
TEXT = "text files"

# The groups under which the help lists the options.
SAMPLING = "sampling"
LAYOUT = "the layout of another program's file"
DETECTOR = "the detector, as far as it is not to be inferred"
LIMITS = "limits"


class Option(NamedTuple):
    """One row of the table.

    Attributes:
        group: its heading in the help.
        parse: turns text into its value. None stands for a switch, which takes no value.
        metavar, help: what the help shows.
        inputs: the kinds of input to which it applies. With any other it gives a warning.
        operators: if it describes an operator, the kinds that it suits. Any other is refused.
    """

    group: str
    parse: Callable[[str], Any] | None
    metavar: str
    help: str
    inputs: tuple[str, ...] = (ANY,)
    operators: tuple[str, ...] = ()


def _option(*row: Any, default: Any = None, **columns: Any) -> Any:
    """Return a field of ``Options`` with its row of the table."""
    return field(default=default, metadata={"option": Option(*row, **columns)})


def _choice(group: str, choices: Iterable[Any], help: str, **columns: Any) -> Any:
    """Return the field of an option that takes one of a few values."""
    metavar = "{" + ",".join(map(str, choices)) + "}"
    return _option(group, one_of(*choices), metavar, help, **columns)


def _switch(group: str, help: str, **columns: Any) -> Any:
    """Return the field of an option that is on if it is given."""
    return _option(group, None, "", help, **columns)


def flag(name: str) -> str:
    """Return the flag of an option: ``--block-size`` for ``block_size``."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user says about a file. None means "not given": the value is then inferred."""

    operator: str | None = _choice(SAMPLING, OPERATORS, "default: blocks")
    subrate: float | None = _option(
        SAMPLING,
        values.subrate,
        "R",
        "in (0, 1]; default: 0.3",
        inputs=(IMAGE, SEEDED),
        operators=("blocks", "designed", "scrambled", "hadamard", "adaptive"),
    )
    block_size: int | None = _option(
        SAMPLING,
        values.count,
        "B",
        "default: 32, or 33 if designed",
        inputs=(IMAGE, SEEDED),
        operators=("blocks", "designed"),
    )
    seed: int = _option(
        SAMPLING, values.seed, "N", "of Phi and the noise; default: 0", (IMAGE, SEEDED), default=0
    )
    ordering: str | None = _option(
        SAMPLING, str, "NAME", f"{', '.join(ORDERINGS)}, or a file of rows", operators=("hadamard",)
    )
    joint_colour: bool | None = _switch(
        SAMPLING,
        "measure red, green and blue together",
        operators=("blocks", "scrambled", "adaptive"),
    )
    mask: Path | None = _option(
        SAMPLING,
        values_file,
        "FILE",
        "the operator's; for fourier, unshifted or a list of fringes",
        operators=("fourier", "pixels", "snapshot", "kspace"),
    )
    phi: Path | None = _option(
        SAMPLING, Path, "FILE", "the matrix, in place of a Gaussian one", operators=("blocks",)
    )
    phi_name: str | None = _option(
        SAMPLING, str, "NAME", "the variable of Phi or of the mask", inputs=(MATRIX, MASK)
    )
    phi_layout: str | None = _choice(
        SAMPLING, ("first", "last"), "Phi's axis that counts the masks", inputs=(MATRIX,)
    )
    phi_offset: float | None = _option(
        SAMPLING, values.real, "C", "is added to every entry of Phi", (MATRIX,), ("blocks",)
    )
    order: str | None = _choice(
        SAMPLING,
        ORDERS,
        "of pixels and blocks; column is MATLAB's",
        operators=("blocks", "designed"),
    )
    frames: int | None = _option(
        SAMPLING,
        values.count,
        "N",
        "or wavelengths in y; when sampling snapshots, in each shot (default: 8)",
        inputs=(READINGS,),
    )
    noise_std: float | str | None = _option(
        SAMPLING,
        or_auto(values.noise_level),
        "S",
        "the noise in y, or auto; sampling adds it, such as 10/255, as an image's white is 1",
    )
    data_range: float | str | None = _option(
        SAMPLING, or_auto(values.positive), "WHITE", "the value of white, or auto"
    )
    gray: bool | None = _switch(SAMPLING, "take the luma", inputs=(PICTURE, IMAGE))
    decimal: str | None = _option(
        SAMPLING, values.decimal_mark, "{point,comma}", "the decimal mark", inputs=(TEXT,)
    )

    size: tuple[int, int] | None = _option(
        LAYOUT, values.size, "HxW", "the image's height and width", inputs=(READINGS, KSPACE)
    )
    y_name: str | None = _option(LAYOUT, str, "NAME", "the variable of y", inputs=(FOREIGN,))
    column: str | None = _option(
        LAYOUT, str, "NAME", "a table's column with y, or its number from 1", inputs=(READINGS,)
    )
    pairs: str | None = _choice(
        LAYOUT, ("alternating", "halves", "none"), "of masks and complements", inputs=(SERIES,)
    )
    channels: int | None = _choice(
        LAYOUT, (1, 3), "3 if an axis of y holds the colours", inputs=(READINGS,)
    )
    y_layout: str | None = _choice(
        LAYOUT, ("rows", "columns"), "which of them hold one block each", inputs=(BLOCKS,)
    )
    block_shape: tuple[int, int] | None = _option(
        LAYOUT, values.size, "HxW", "of a flattened mask", inputs=(BLOCKS,)
    )
    pixel_order: str | None = _choice(LAYOUT, ORDERS, "within a block", inputs=(BLOCKS,))
    block_order: str | None = _choice(LAYOUT, ORDERS, "within the image", inputs=(BLOCKS,))
    keep_hot_pixels: bool | None = _switch(LAYOUT, "do not leave them out", inputs=(PIXELS,))
    maps: Path | None = _option(
        LAYOUT, values_file, "FILE", "of the coils; default: ESPIRiT's", (KSPACE,), ("kspace",)
    )
    find_maps: bool | None = _switch(
        LAYOUT, "by ESPIRiT, though the file has some", inputs=(KSPACE,), operators=("kspace",)
    )
    calibration: Path | None = _option(
        LAYOUT, values_file, "FILE", "a scan that shows the coils' maps", (KSPACE,), ("kspace",)
    )
    trajectory: Path | None = _option(
        LAYOUT, values_file, "FILE", "of samples that are not on a grid", (KSPACE,), ("kspace",)
    )
    coil_axis: int | str | None = _option(
        LAYOUT, values.axis_or_none, "N", "from 0, or none", (KSPACE,), ("kspace",)
    )
    centre: str | None = _choice(
        LAYOUT, PLACES, "of the zero frequency", inputs=(KSPACE,), operators=("kspace",)
    )
    origin: tuple[str, str] | None = _option(
        LAYOUT,
        values.origin,
        "{middle,corner}",
        "of the image; or one for the rows and one for the columns, as middle,corner",
        inputs=(KSPACE,),
        operators=("kspace",),
    )
    reference: Path | None = _option(
        LAYOUT, Path, "IMAGE", "the true image, for the scores", inputs=(PICTURE,)
    )

    offset: float | None = _option(
        DETECTOR, values.real, "C", "in every reading", inputs=(PICTURE, VIDEO)
    )
    polarity: str | None = _choice(
        DETECTOR, ("positive", "negative"), "of the gain", inputs=(PICTURE, VIDEO)
    )
    black: float | None = _option(
        DETECTOR, values.real, "LEVEL", "the value of black", inputs=(PICTURE, VIDEO)
    )
    lag: int | None = _option(
        DETECTOR, values.integer, "N", "reading i+N is mask i's", inputs=(PICTURE,)
    )
    leave_out: tuple[int, ...] | None = _option(
        DETECTOR, values.numbers, "LIST", "bad readings from 0, as 3,20-29; or none", (PICTURE,)
    )
    drift: int | None = _option(
        DETECTOR, values.whole_number, "N", "slow shapes in time to ignore", inputs=(PICTURE,)
    )
    keep_clipped: bool | None = _switch(
        DETECTOR, "take readings at its limits as they are", inputs=(PICTURE, VIDEO)
    )
    keep_brightness: bool | None = _switch(
        DETECTOR, "of the first and the last frame", inputs=(VIDEO,)
    )

    max_megapixels: float = _option(
        LIMITS, values.positive, "N", "of an image; default: 64", default=Limits.megapixels
    )
    max_phi: float = _option(
        LIMITS, values.positive, "N", "million entries; default: 135", default=Limits.phi_millions
    )

    @property
    def limits(self) -> Limits:
        """The largest input that is accepted."""
        return Limits(self.max_megapixels, self.max_phi)

    @property
    def files(self) -> list[Path]:
        """The files that the options name."""
        named = (self.phi, self.mask, self.maps, self.calibration, self.trajectory, self.reference)
        paths = [path for path in named if path]
        return paths if self.ordering in (None, *ORDERINGS) else [*paths, Path(str(self.ordering))]

    @cached_property
    def last_operator(self) -> dict[Any, Any]:
        """The operator that was last made from these options, for the next image of a folder."""
        return {}

    @property
    def operator_kind(self) -> str:
        """The operator that was named, or the default one."""
        return self.operator or "blocks"

    @property
    def is_blockwise(self) -> bool:
        """Whether the operator measures block by block, and so suits images of any size."""
        return self.operator_kind in ("blocks", "designed")

    @property
    def demands_pairs(self) -> bool:
        """Whether y is said to hold the readings of complementary masks."""
        return self.pairs not in (None, "none")

    @property
    def frame_count(self) -> int:
        """The frames that y is said to hold, or 1."""
        return self.frames or 1

    def given(self) -> dict[str, Option]:
        """Return the rows of the options that do not have their default."""
        return {name: row for name, row in TABLE.items() if getattr(self, name) != DEFAULTS[name]}

    def check_operator(self) -> None:
        """Refuse an option that describes another kind of operator than the one named."""
        kind = self.operator_kind
        if self.frame_count > 1 and (self.channels == 3 or self.joint_colour):
            raise ValueError("--frames is for grey pictures; save each colour frame on its own")
        for name, row in self.given().items():
            if row.operators and kind not in row.operators:
                owner = row.operators[0]
                raise ValueError(
                    f"{flag(name)} is for --operator {owner}, and does not apply to {kind}"
                )

    def warn_of_unused(self, kinds: Iterable[str], source: Path | None = None) -> None:
        """Warn of each option that means nothing for an input of these kinds.

        That is no error, as one folder may hold inputs of several kinds.
        """
        kinds = {ANY, *kinds}
        if any(path and path.suffix.lower() in _TEXT_SUFFIXES for path in (source, *self.files)):
            kinds.add(TEXT)
        for name, row in self.given().items():
            if kinds.isdisjoint(row.inputs):
                inputs = " and ".join(row.inputs)
                warn(f"{flag(name)} does not apply to this kind of input; it is for {inputs}")

    def required_size(self) -> tuple[int, int]:
        """Return the size, for an operator that cannot be made without it."""
        if self.size is None:
            raise ValueError(f"--operator {self.operator} needs --size HEIGHTxWIDTH")
        return self.size


TABLE: dict[str, Option] = {each.name: each.metadata["option"] for each in fields(Options)}
DEFAULTS = {each.name: each.default for each in fields(Options)}
SPELLINGS = {"joint_color": "joint_colour", "center": "centre"}


def parse(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return Python's keyword arguments as the fields of ``Options``, checked as flags are."""
    parsed = {}
    for spelling, value in arguments.items():
        name = SPELLINGS.get(spelling, spelling)
        if name not in TABLE:
            raise TypeError(f"there is no option {name!r}; the options are {', '.join(TABLE)}")
        parse_text = TABLE[name].parse
        if value is None or (parse_text is None and not value):
            continue
        if parse_text in (Path, values_file, str) and not isinstance(
            value, str | int | os.PathLike
        ):
            raise TypeError(f"{name} must be a name or a path, got {type(value).__name__}")
        try:
            parsed[name] = True if parse_text is None else parse_text(_as_text(value))
        except ValueError as error:
            raise ValueError(f"{name} {error}") from None
    return parsed


def _as_text(value: Any) -> str:
    """Write a Python value as the command would get it: ``(3, 4)`` as ``3,4``."""
    if hasattr(value, "tolist"):  # NumPy's or torch's
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return ",".join(map(_as_text, value)) or "none"
    return str(value)
