"""Which of a file's variables is y, Φ or a mask.

A variable is chosen by a flag, or else by its usual name, or else by its shape. Each function
returns the variable's full name, which is ``""`` in a file that holds one array without a name.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..formats.arrays import ArrayFile
from ..formats.guards import ignore, reading
from .hints import Hints
from .single_pixel.axes import Shape, could_be_phi, could_be_y_of

_MOST_LISTED = 6  # names in one message


class _Role(NamedTuple):
    """What a variable is wanted as.

    Attributes:
        label: what messages call it.
        flag: the flag that names the variable.
        usual_names: a variable with one of these is taken whatever its shape.
        keywords: a regular expression. Among variables of a fitting shape, those whose name
            matches it are preferred.
    """

    label: str
    flag: str
    usual_names: tuple[str, ...]
    keywords: str


_Y = _Role(
    label="y",
    flag="--y-name",
    usual_names=("Y", "y"),
    keywords="meas|signal|reading|count|intens|bucket|volt",
)
_PHI = _Role(
    label="Phi",
    flag="--phi-name",
    usual_names=("Phi", "phi", "A"),
    keywords="phi|mask|pattern|sampl|sens|matrix",
)
_MASK = _Role(label="the mask", flag="--phi-name", usual_names=("mask",), keywords="mask")
_SHOTS = _Y._replace(usual_names=("meas", "Y", "y"), keywords="meas|shot")
_KSPACE = _Role(
    label="k-space", flag="--y-name", usual_names=("kspace",), keywords="k.?sp|k.?data|^k$"
)
_MAPS = _Role(label="the coil maps", flag="--maps", usual_names=("maps",), keywords="map|sens|csm")


def select_y(file: ArrayFile, hints: Hints, phi_shape: Shape | None = None) -> str:
    """Return the name of y, for a Φ of this shape or for an operator without a matrix."""

    def fits(shape: Shape) -> bool:
        return phi_shape is None or could_be_y_of(shape, phi_shape)

    return _select(file, _Y, given=hints.y_name, fits=fits)


def select_phi(file: ArrayFile, hints: Hints) -> str:
    """Return the name of Φ, with no y to go by."""
    return _select(file, _PHI, given=hints.phi_name, fits=could_be_phi)


def select_mask(file: ArrayFile, hints: Hints) -> str:
    """Return the name of an ``(H, W)`` mask, or of a list of frequencies."""
    return _select(file, _MASK, given=hints.phi_name, fits=lambda shape: len(shape) == 2)


def select_scan(file: ArrayFile, hints: Hints) -> tuple[str, str] | None:
    """Return the names of a y and of a mask with the shape of its pictures, if they are plain.

    The mask is the one variable that is named like one, and y is the one other of that shape, or
    a stack of such. No other variable may look like a Φ. Nothing is noted or refused, since
    the file may well hold no scan.
    """
    shapes = {name: each.shape for name, each in file.variables.items() if not each.is_complex}
    masks = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    if hints.phi_name is None:
        masks = [name for name in masks if re.search(_MASK.keywords, name, re.IGNORECASE)]
    else:
        masks = [name for name in masks if name == hints.phi_name]
    if len(masks) != 1:
        return None
    (mask,) = masks

    def is_like_mask(shape: Shape) -> bool:
        return len(shape) <= 3 and shapes[mask] in (shape[:2], shape[-2:])

    ys = [name for name, shape in shapes.items() if name != mask and is_like_mask(shape)]
    if hints.y_name is None:
        ys = [name for name in ys if name in _with_usual_name(file, _Y)] or ys
    else:
        ys = [name for name in ys if name == hints.y_name]
    if len(ys) != 1:
        return None
    others = _arrays_among(file, [name for name in shapes if name not in (ys[0], mask)])
    for name in others:
        is_like_phi = name in _with_usual_name(file, _PHI) or re.search(
            _PHI.keywords, name, re.IGNORECASE
        )
        if hints.operator is None and is_like_phi and could_be_phi(shapes[name]):
            return None
    return ys[0], mask


def select_shots(file: ArrayFile, hints: Hints) -> str:
    """Return the name of snapshots: one picture or a stack, which is not the masks or the truth."""
    name = _by_name(file, _SHOTS, hints.y_name)
    if name is None:
        pictures = [name for name, each in file.variables.items() if len(each.shape) in (2, 3)]
        others = [*_with_keyword(pictures, _MASK), "orig"]
        name = _by_shape(file, _SHOTS, [name for name in pictures if name not in others])
    if name is None:
        raise _not_found(file, _SHOTS)
    return name


def select_masks(file: ArrayFile, hints: Hints, shots: str | None = None) -> str:
    """Return the name of a stack of masks. ``shots`` is the variable beside them, if any."""
    name = _by_name(file, _MASK, hints.phi_name)
    if name is None:
        stacks = [name for name, each in file.variables.items() if len(each.shape) == 3]
        name = _by_shape(file, _MASK, [name for name in stacks if name != "orig"], partner=shots)
    if name is None or name == shots:
        raise ValueError(f"found no masks among {file.contents()}; give --mask FILE")
    return name


def holds_kspace(file: ArrayFile, hints: Hints) -> bool:
    """Tell whether a file, for which no operator is named, holds a scanner's k-space.

    It does if it has a complex array that is named like k-space. Any other complex array of two or
    more axes counts too, unless a real one is named like y or like Φ.
    """
    if hints.y_name is not None:
        name = _by_name(replace(file, note=ignore), _KSPACE, hints.y_name)
        if name is not None:
            return name in _complex_planes(file)
    complex_names = _complex_planes(file)
    if _with_keyword(complex_names, _KSPACE):
        return True
    real = _arrays_among(file, [name for name in file.variables if name not in complex_names])
    usual = _with_usual_name(file, _Y) + _with_usual_name(file, _PHI)
    has_other_readings = _with_keyword(real, _Y) or set(real) & set(usual)
    return bool(complex_names) and not has_other_readings


def select_kspace(file: ArrayFile, hints: Hints) -> str:
    """Return the name of k-space: a complex array, and not one that is named like coil maps."""
    name = _by_name(file, _KSPACE, hints.y_name)
    if name is None:
        names = _complex_planes(file)
        not_maps = [name for name in names if not _with_keyword([name], _MAPS)]
        name = _choose(file, _KSPACE, _with_keyword(names, _KSPACE) or not_maps or names, None)
    if name is None or name not in _complex_planes(file):
        raise ValueError(f"found no complex k-space among {file.contents()}")
    return name


def select_maps(file: ArrayFile, kspace: str | None = None) -> str | None:
    """Return the name of the coil maps. Beside ``kspace``, only an array named like them counts."""
    names = [name for name in _complex_planes(file) if name != kspace]
    named = _with_keyword(names, _MAPS)
    if kspace is not None:
        return _choose(file, _MAPS, named, partner=kspace) if len(named) == 1 else None
    return _choose(file, _MAPS, named or names or _arrays_among(file, list(file.variables)), None)


def _complex_planes(file: ArrayFile) -> list[str]:
    """List the complex arrays that have two or more axes longer than 1."""
    return [
        name
        for name, variable in file.variables.items()
        if variable.is_complex and sum(length > 1 for length in variable.shape) >= 2
    ]


def _with_keyword(names: Sequence[str], role: _Role) -> list[str]:
    """List those of the names that hold one of the role's keywords."""
    return [name for name in names if re.search(role.keywords, name, re.IGNORECASE)]


def select_y_and_phi(y_file: ArrayFile, phi_file: ArrayFile, hints: Hints) -> tuple[str, str]:
    """Return the names of a y and a Φ whose shapes fit each other. The two files may be one."""
    is_one_file = y_file is phi_file

    def fit(y: str, phi: str) -> bool:
        if is_one_file and y == phi:
            return False
        return could_be_y_of(y_file.variables[y].shape, phi_file.variables[phi].shape)

    def partner(name: str | None) -> str | None:
        """The other role's variable matters only if it lies in the same file."""
        return name if is_one_file else None

    with reading(y_file.path):  # or an error would name Φ's file, which was opened last
        y_name = _by_name(y_file, _Y, hints.y_name)
    phi_name = _by_name(phi_file, _PHI, hints.phi_name, partner=partner(y_name))

    if y_name is None:
        possible_phis = list(phi_file.variables) if phi_name is None else [phi_name]
        fitting = [y for y in y_file.variables if any(fit(y, phi) for phi in possible_phis)]
        with reading(y_file.path):
            y_name = _by_shape(y_file, _Y, fitting, partner=partner(phi_name))
            if y_name is None:
                raise _not_found(y_file, _Y)
    if phi_name is None:
        fitting = [phi for phi in phi_file.variables if fit(y_name, phi)]
        phi_name = _by_shape(phi_file, _PHI, fitting, partner=partner(y_name))

    if phi_name is not None:
        return y_name, phi_name
    if not is_one_file:
        raise _not_found(phi_file, _PHI)
    remedy = "--phi FILE or --phi-name" if y_name else "--phi FILE"
    raise ValueError(f"it holds no Phi; give {remedy}")


def _select(file: ArrayFile, role: _Role, given: str | None, fits: Callable[[Shape], bool]) -> str:
    """Return the variable for one role: by its name, or else as the one whose shape ``fits``."""
    name = _by_name(file, role, given)
    if name is None:
        fitting = [name for name, variable in file.variables.items() if fits(variable.shape)]
        name = _by_shape(file, role, fitting)
    if name is None:
        raise _not_found(file, role)
    return name


def _by_name(
    file: ArrayFile, role: _Role, given: str | None, partner: str | None = None
) -> str | None:
    """Return the variable that a flag has ``given``, or else one with a usual name, if any.

    The flag may give only the last parts of a name, and may join them with ``.`` or ``/``.
    """
    if "" in file.variables:
        return None
    if given is None:
        return _choose(file, role, _with_usual_name(file, role), partner=partner)
    if given in file.variables:
        return given
    ending = "." + given.replace("/", ".").lstrip(".")
    matches = [name for name in file.variables if f".{name}".replace("/", ".").endswith(ending)]
    if not matches:
        raise ValueError(f"it has no variable {given!r}, only {file.contents()}")
    return _choose(file, role, matches, partner=partner)


def _with_usual_name(file: ArrayFile, role: _Role) -> list[str]:
    """List the arrays, at any depth, that have one of the role's usual names.

    A scalar counts only if there is no such array, and only outside structs and groups: inside one,
    a scalar ``y`` is likely a coordinate.
    """
    names = []
    for usual_name in role.usual_names:
        names += [name for name in file.variables if name == _group_of(name) + usual_name]
    return _arrays_among(file, names) or [name for name in names if not _group_of(name)]


def _by_shape(
    file: ArrayFile, role: _Role, fitting: Sequence[str], partner: str | None = None
) -> str | None:
    """Return one of the variables of a ``fitting`` shape, other than the ``partner``.

    If none fits and only one could be meant, that one is returned, so that a later error can say
    what is wrong with it.
    """
    candidates = _arrays_among(file, [name for name in fitting if name != partner])
    if candidates:
        candidates = _with_keyword(candidates, role) or candidates
        real = [name for name in candidates if not file.variables[name].is_complex]
        return _choose(file, role, real or candidates, partner=partner)
    others = [name for name in file.variables if name != partner]
    others = _arrays_among(file, others) or others
    if len(others) == 1:
        return _choose(file, role, others, partner=partner)
    return None


def _choose(file: ArrayFile, role: _Role, names: list[str], partner: str | None) -> str | None:
    """Return the only one of these variables, and note it. Refuse to guess among several.

    Those in the same struct or group as the ``partner``, the other role's variable, are preferred.
    Without a partner, those at the top level are.
    """
    group = _group_of(partner or "")
    names = [name for name in names if _group_of(name) == group] or names
    name_of_each = {id(file.variables[name]): name for name in names}  # links count once
    names = list(name_of_each.values())
    if not names:
        return None
    if len(names) > 1:
        listed = [repr(name) for name in names[:_MOST_LISTED]]
        if len(names) > _MOST_LISTED:
            listed.append("...")
        raise ValueError(f"{role.label} may be {' or '.join(listed)}; choose with {role.flag}")
    if names[0]:
        file.note(f"inferred: {role.label} is variable {names[0]!r} ({role.flag})")
    return names[0]


def _group_of(name: str) -> str:
    """Return the struct or group that holds a variable: ``"run/"`` for ``"run/y"``."""
    last_separator = max(name.rfind("."), name.rfind("/"))
    return name[: last_separator + 1]


def _arrays_among(file: ArrayFile, names: Sequence[str]) -> list[str]:
    """List those of the variables that hold more than one value."""
    return [name for name in names if math.prod(file.variables[name].shape) > 1]


def _not_found(file: ArrayFile, role: _Role) -> ValueError:
    """Return the error for a file in which no variable suits the role."""
    noun = role.label.removeprefix("the ")
    return ValueError(f"found no {noun} among {file.contents()}; name it with {role.flag}")
