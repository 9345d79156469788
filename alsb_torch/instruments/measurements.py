"""Our own measurement file. ``docs/files.md`` defines it; every version must stay readable.

It is an ``.npz`` with y, the picture's size, the units and the operator. Version 1 can hold only
square blocks of one channel, as ``phi`` and ``order``. Version 2 holds any built-in operator, as
its kind and the arguments of its constructor.
"""

import inspect
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..formats.arrays import ArrayFile
from ..formats.atomic import atomic_write, protecting
from ..formats.guards import FileError, Limits, describe
from ..operators import built_in
from ..operators.blocks import BlockCS
from ..operators.contract import Operator, Size
from ..solvers.units import Calibration
from .acquisition import Acquisition
from .pictures.images import FLOAT_DEPTH

NEWEST_VERSION = 2
_COMMON_FIELDS = ("y", "size", "data_range", "bit_depth", "noise_std")
_OPERATOR_FIELDS = {1: ("phi", "order"), 2: ("operator",)}  # by version
_ARGUMENT_PREFIX = "op."  # in version 2, the operator's argument `seed` is the field `op.seed`
_ARRAY_ARGUMENTS = ("phi", "mask", "masks", "size", "picks")  # and maybe `ordering`, but no other


@dataclass(eq=False, repr=False, kw_only=True)
class MeasurementFile(Acquisition):
    """The contents of our own file: all it takes to recover a picture and write it as it came.

    Attributes:
        data_range: the value of white.
        bit_depth: of the sampled image: 8 to 16, or ``FLOAT_DEPTH``.
        noise_std: the standard deviation of the noise in y.
    """

    data_range: float
    bit_depth: int
    noise_std: float

    def __post_init__(self) -> None:
        checks.number("data_range", self.data_range, positive=True)
        checks.number("noise_std", self.noise_std)
        if self.bit_depth != FLOAT_DEPTH:
            checks.integer("bit_depth", self.bit_depth, 8, 16)

    @property
    def calibration(self) -> Calibration:
        return Calibration(white=self.data_range, noise_std=self.noise_std)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the oldest version that can hold the contents, so that older releases read it."""
        if Path(path).suffix.lower() != ".npz":
            raise FileError(path, "measurements go into one file, whose name must end in .npz")
        with protecting(self.files), atomic_write(Path(path)) as file:
            np.savez(
                file,
                **_operator_fields(self.op),
                y=self.without_first_axis().cpu().numpy(),
                size=np.array(self.size, np.int64),
                data_range=float(self.data_range),
                bit_depth=self.bit_depth,
                noise_std=float(self.noise_std),
            )


def _operator_fields(op: Operator) -> dict[str, Any]:
    """Return the fields that describe an operator, with the version that they need."""
    arguments = {}
    for name, value in op.describe().items():
        arguments[name] = value.cpu().numpy() if isinstance(value, Tensor) else value
    if isinstance(op, BlockCS) and arguments["phi"].ndim == 2:
        return {"format_version": 1, **arguments}
    prefixed = {_ARGUMENT_PREFIX + name: value for name, value in arguments.items()}
    return {"format_version": 2, "operator": op.kind, **prefixed}


def is_measurement_file(file: ArrayFile) -> bool:
    """Tell whether a file claims to be in this format."""
    return "format_version" in file.variables and not file.is_matlab


def read_measurement_file(file: ArrayFile, limits: Limits) -> MeasurementFile:
    """Read a file for which :func:`is_measurement_file` holds. A wrong field is refused by name."""
    version = checks.integer("format_version", _read_field(file, "format_version"), 1)
    if version > NEWEST_VERSION:
        raise ValueError(
            f"format version {version} needs a newer alsb_torch; this reads {NEWEST_VERSION}"
        )
    needed = _COMMON_FIELDS + _OPERATOR_FIELDS[version]
    missing = [name for name in needed if name not in file.variables]
    if missing:
        raise ValueError(f"the measurement file lacks {', '.join(missing)}")

    size = checks.image_size(_read_field(file, "size", shape=(2,)))
    limits.image(size)
    op = _read_operator(file, version=version, size=size, limits=limits)
    is_spectrum = op.kind == "fourier"
    y = torch.from_numpy(file.load("y", limits.samples, complex_too=is_spectrum, missing_too=True))
    _, leading_axes = op.bind(y.nan_to_num(), size)
    # A grey picture is stored without its axis of channels, and a single shot without its own.
    if not leading_axes or (op.kind == "snapshot" and y.ndim == 2):
        y = y[None]
    elif op.kind != "snapshot" and leading_axes not in ((1,), (3,)) or len(leading_axes) > 2:
        raise ValueError(f"y must have 1 or 3 channels, got shape {describe(y.shape)}")
    return MeasurementFile(
        y=y,
        op=op,
        size=size,
        data_range=_read_field(file, "data_range"),
        bit_depth=_read_field(file, "bit_depth"),
        noise_std=_read_field(file, "noise_std"),
    )


def _read_field(file: ArrayFile, name: str, shape: tuple[int, ...] = ()) -> Any:
    """Return a small field as Python's own number, text or list, if it has this shape."""
    variable = file.variables[name]
    if variable.shape != shape:
        raise ValueError(f"{name} must be {describe(shape)}, got {describe(variable.shape)}")
    return variable.load().tolist()


def _read_operator(file: ArrayFile, version: int, size: Size, limits: Limits) -> Operator:
    """Call the operator's constructor with the arguments that the file holds."""
    if version == 1:
        kind = "blocks"
        fields = ["phi", "order"]
    else:
        kind = _read_field(file, "operator")
        fields = [name for name in file.variables if name.startswith(_ARGUMENT_PREFIX)]
    if not isinstance(kind, str):
        raise ValueError(f"operator must be a name, got {kind!r}")
    constructor = built_in(kind)

    field_of = {field.removeprefix(_ARGUMENT_PREFIX): field for field in fields}
    try:
        inspect.signature(constructor).bind(**field_of)
    except TypeError as error:
        raise ValueError(f"the fields do not describe the operator {kind!r}: {error}") from None
    arguments = {name: _read_argument(file, field, limits) for name, field in field_of.items()}

    if "size" in arguments:
        if not np.array_equal(arguments["size"], size):
            raise ValueError(f"the operator's size is not the image's, {describe(size)}")
        arguments["size"] = size  # as integers
    if "phi" in arguments:
        mask_count = len(arguments["phi"])
        limits.phi((mask_count, mask_count))  # the solver factors ΦΦᵀ
    return constructor(**arguments)


def _read_argument(file: ArrayFile, field: str, limits: Limits) -> Any:
    """Return one argument of the operator: an array of floats, a number or a name."""
    name = field.removeprefix(_ARGUMENT_PREFIX)
    is_array = file.variables[field].shape != ()
    if name in _ARRAY_ARGUMENTS and not is_array:
        raise ValueError(f"{field} must be an array of numbers")
    if is_array and name in (*_ARRAY_ARGUMENTS, "ordering"):
        return file.load(field, limits.phi)
    return _read_field(file, field)
