"""Which of a file's variables is y, Φ, a mask, k-space or the coil maps.

A variable is chosen by a flag, or else by its usual name, or else by its shape. Each function
returns the variable's full name, which is ``""`` in a file that holds one array without a name.
"""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from ..formats.arrays import ArrayFile
from ..formats.guards import reading
from ..formats.variables import from_pairs
from .options import ANY, KSPACE, Options
from .single_pixel.axes import Shape, could_be_phi, could_be_y_of

_MOST_LISTED = 6  # names in one message
_TRUTH = "orig"  # the true frames, in the field's files of snapshots


class _Role(NamedTuple):
    """What a variable is wanted as.

    Attributes:
        label: what messages call it.
        flag: the flag that names the variable.
        usual_names: a variable with one of these is taken whatever its shape.
        keywords: a regular expression. Among variables of a fitting shape, those whose name
            matches it are preferred.
        remedy: what to do if none is found, unless that is to name it.
    """

    label: str
    flag: str
    usual_names: tuple[str, ...]
    keywords: str
    remedy: str = ""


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
_PHI_BESIDE_Y = _PHI._replace(remedy="give --phi FILE, or --phi-name if it is here")
_MASK = _Role(label="the mask", flag="--phi-name", usual_names=("mask",), keywords="mask")
_MASKS = _MASK._replace(remedy="give --mask FILE")
_SHOTS = _Y._replace(usual_names=("meas", "Y", "y"), keywords="meas|shot")
_KSPACE = _Role(
    label="k-space", flag="--y-name", usual_names=("kspace",), keywords="k.?sp|k.?data|^k$"
)
_MAPS = _Role(label="the coil maps", flag="--maps", usual_names=("maps",), keywords="map|sens|csm")
_TRAJECTORY = _Role("the trajectory", "--trajectory", usual_names=(), keywords="traj|coord")

# What may come with k-space.
MAPS = "maps"
CALIBRATION = "calibration"
NOISE = "noise"
_COMPANIONS = {
    MAPS: _MAPS,
    CALIBRATION: _Role("the calibration scan", "--calibration", (), keywords="calib|acs|refscan"),
    NOISE: _Role("the noise scan", "--y-name for k-space", (), keywords="noise(?!.*cov)"),
}
_SHORTEST_SIDE = 16  # of k-space that has neither a name nor complex numbers to show what it is


def select_y(file: ArrayFile, options: Options, phi_shape: Shape | None = None) -> str:
    """Return the name of y, for a Φ of this shape or for an operator without a matrix."""
    fitting = _with_shape(file, lambda shape: phi_shape is None or could_be_y_of(shape, phi_shape))
    return _select(file, _Y, options.y_name, fitting)


def select_phi(file: ArrayFile, options: Options) -> str:
    """Return the name of Φ, with no y to go by."""
    return _select(file, _PHI, options.phi_name, _with_shape(file, could_be_phi))


def select_y_and_phi(y_file: ArrayFile, phi_file: ArrayFile, options: Options) -> tuple[str, str]:
    """Return the names of a y and a Φ whose shapes fit each other. The two files may be one."""
    is_one_file = y_file is phi_file

    def fit(y: str, phi: str) -> bool:
        shapes_fit = could_be_y_of(y_file.variables[y].shape, phi_file.variables[phi].shape)
        return shapes_fit and not (is_one_file and y == phi)

    named_phis = _nearest(_with_name(phi_file, _PHI, options.phi_name))
    phis = named_phis or list(phi_file.variables)
    ys = [y for y in y_file.variables if any(fit(y, phi) for phi in phis)]
    # In one file, the second to be found is sought beside the first.
    with reading(y_file.path):  # or an error would name Φ's file, which was opened last
        is_phi_first = bool(named_phis) and not _with_name(y_file, _Y, options.y_name)
        partner = named_phis[0] if is_one_file and is_phi_first else None
        y_name = _select(y_file, _Y, options.y_name, ys, partner)

    phis = [phi for phi in phi_file.variables if fit(y_name, phi)]
    if is_one_file and not is_phi_first:
        return y_name, _select(phi_file, _PHI_BESIDE_Y, options.phi_name, phis, partner=y_name)
    return y_name, _select(phi_file, _PHI, options.phi_name, phis)


def select_mask(file: ArrayFile, options: Options) -> str:
    """Return the name of an ``(H, W)`` mask, or of a list of frequencies."""
    return _select(file, _MASK, options.phi_name, _with_shape(file, lambda shape: len(shape) == 2))


def select_scan(file: ArrayFile, options: Options) -> tuple[str, str] | None:
    """Return the names of a y and of a mask with the shape of its pictures, if they are plain.

    The mask is the one variable that is named like one, and y is the one other of that shape, or
    a stack of such. No other variable may look like a Φ. Nothing is noted or refused, since
    the file may well hold no scan.
    """
    shapes = {name: each.shape for name, each in file.variables.items() if not each.is_complex}
    masks = _with_keyword(shapes, _MASK) if options.phi_name is None else [options.phi_name]
    masks = [name for name in masks if len(shapes.get(name, ())) == 2 and min(shapes[name]) > 1]
    if len(masks) != 1:
        return None
    size = shapes.pop(masks[0])

    ys = [name for name, each in shapes.items() if len(each) <= 3 and size in (each[:2], each[-2:])]
    if options.y_name is None:
        ys = [name for name in ys if name in _with_name(file, _Y)] or ys
    else:
        ys = [name for name in ys if name == options.y_name]
    named_like_phi = _with_name(file, _PHI) + _with_keyword(shapes, _PHI)
    others = _arrays_among(file, [name for name in shapes if name not in ys])
    has_phi = any(name in named_like_phi and could_be_phi(shapes[name]) for name in others)
    if len(ys) != 1 or (has_phi and options.operator is None):
        return None
    return ys[0], masks[0]


def select_shots(file: ArrayFile, options: Options) -> str:
    """Return the name of snapshots: one picture or a stack, which is not the masks or the truth."""
    pictures = _with_shape(file, lambda shape: len(shape) in (2, 3))
    others = [*_with_keyword(pictures, _MASK), _TRUTH]
    return _select(file, _SHOTS, options.y_name, [name for name in pictures if name not in others])


def select_masks(file: ArrayFile, options: Options, shots: str | None = None) -> str:
    """Return the name of a stack of masks. ``shots`` is the variable beside them, if any."""
    stacks = [name for name in _with_shape(file, lambda shape: len(shape) == 3) if name != _TRUTH]
    is_named = bool(_with_name(file, _MASKS, options.phi_name))
    name = _select(file, _MASKS, options.phi_name, stacks, partner=None if is_named else shots)
    if name == shots:
        raise _not_found(file, _MASKS)
    return name


def holds_kspace(file: ArrayFile, options: Options) -> bool:
    """Tell whether a file, for which no operator is named, holds a scanner's k-space.

    It does if it has a complex array that is named like k-space. Any other complex array of two or
    more axes counts too, unless a real one is named like y or like Φ.
    """
    file = with_complex_kspace(file, options)
    planes = _complex_planes(file)
    lists = [name for name, each in file.variables.items() if each.is_complex]
    is_listed = _with_keyword(lists, _KSPACE) and _with_keyword(file.variables, _TRAJECTORY)
    if is_listed or (options.trajectory and lists):  # whose samples may have a single axis
        return True
    if options.y_name is not None and "" not in file.variables:
        return _nearest(_with_name(file, _KSPACE, options.y_name))[0] in planes
    real = _arrays_among(file, [name for name in file.variables if name not in planes])
    usual = _with_name(file, _Y) + _with_name(file, _PHI)
    has_other_readings = _with_keyword(real, _Y) or set(real) & set(usual)
    return bool(_with_keyword(planes, _KSPACE) or (planes and not has_other_readings))


def with_complex_kspace(file: ArrayFile, options: Options) -> ArrayFile:
    """Return the file with the real and imaginary parts of any k-space joined.

    Its name shows that it is k-space, or an option for k-space does, or it is alone and large.
    """
    given = options.given().values()
    is_stated = any(row.operators == ("kspace",) for row in given)
    shapes = [each.shape for each in file.variables.values()]
    is_alone = len(shapes) == 1 and sum(side >= _SHORTEST_SIDE for side in shapes[0]) >= 2
    is_plain = all(KSPACE in row.inputs or ANY in row.inputs for row in given) and not options.size
    return with_complex_pairs(file, any_name=is_stated or (is_alone and is_plain))


def with_complex_pairs(file: ArrayFile, any_name: bool) -> ArrayFile:
    """Return the file with complex numbers in place of real arrays whose last axis is 2."""
    roles = [_KSPACE, *_COMPANIONS.values()] if _with_keyword(file.variables, _KSPACE) else []
    named = {name for role in roles for name in _with_keyword(file.variables, role)}
    variables = dict(file.variables)
    for name, each in file.variables.items():
        is_pairs = len(each.shape) > 2 and each.shape[-1] == 2 and not each.is_complex
        if is_pairs and (any_name or name in named) and not _with_keyword([name], _TRAJECTORY):
            variables[name] = from_pairs(each)
    return replace(file, variables=variables)


def select_kspace(file: ArrayFile, options: Options) -> str:
    """Return the name of k-space: a complex array that is not named like a companion of it."""
    planes = _complex_planes(file)
    if options.trajectory or _with_keyword(file.variables, _TRAJECTORY):
        planes = planes or [name for name, each in file.variables.items() if each.is_complex]
    roles = (_TRAJECTORY, *_COMPANIONS.values())
    plain = [name for name in planes if not any(_with_keyword([name], role) for role in roles)]
    likeliest = _with_keyword(plain, _KSPACE) or _with_keyword(planes, _KSPACE) or plain or planes
    names = _nearest(_with_name(file, _KSPACE, options.y_name) or likeliest)
    if set(names).isdisjoint(planes):
        raise ValueError(f"found no complex k-space among {file.contents()}")
    return _choose(file, _KSPACE, names, options.y_name)


def select_companion(file: ArrayFile, kind: str, kspace: str | None = None) -> str | None:
    """Return the name of the maps or the like. Beside ``kspace``, only such a name counts."""
    role = _COMPANIONS[kind]
    planes = [name for name in _complex_planes(file) if name != kspace]
    named = _with_keyword(planes, role)
    if kspace is None:
        return _choose(file, role, _nearest(named or planes or _arrays_among(file, file.variables)))
    if kind == NOISE:  # k-space with or without noise is no noise scan
        named = [name for name in named if name not in _with_keyword(named, _KSPACE)]
    if len(named) != 1:
        return None
    file.note(f"inferred: {role.label} is variable {named[0]!r}")
    return named[0]


def select_trajectory(file: ArrayFile, kspace: str | None = None) -> str | None:
    """Return the name of the trajectory. Beside ``kspace``, only such a name counts."""
    arrays = _arrays_among(file, [name for name in file.variables if name != kspace])
    named = _with_keyword(arrays, _TRAJECTORY)
    if kspace is not None:
        samples = math.prod(file.variables[kspace].shape)
        counts = {name: math.prod(file.variables[name].shape) for name in named}
        # It has one complex or up to three real numbers for each sample of a coil.
        named = [name for name, n in counts.items() if n >= _SHORTEST_SIDE and 6 * samples % n == 0]
        if not named:
            return None
    return _choose(file, _TRAJECTORY, _nearest(named or arrays))


def _select(
    file: ArrayFile, role: _Role, given: str | None, fitting: list[str], partner: str | None = None
) -> str:
    """Return the variable for a role: by its name, or else from those of a ``fitting`` shape.

    ``partner`` is the variable that another role took. If none fits and only one could be meant,
    that one is returned, so that a later error can say what is wrong with it.
    """
    fitting = _arrays_among(file, [name for name in fitting if name != partner])
    fitting = _with_keyword(fitting, role) or fitting
    real = [name for name in fitting if not file.variables[name].is_complex]
    others = [name for name in file.variables if name != partner]
    others = _arrays_among(file, others) or others
    last_resort = others if len(others) == 1 else []
    names = _with_name(file, role, given) or real or fitting or last_resort
    return _choose(file, role, _nearest(names, partner), given)


def _choose(file: ArrayFile, role: _Role, names: list[str], given: str | None = None) -> str:
    """Return the only one of these variables, and note it unless it was given. Refuse several."""
    name_of_each = {id(file.variables[name]): name for name in names}
    names = list(name_of_each.values())  # links to one variable count once
    if not names:
        raise _not_found(file, role)
    if len(names) > 1:
        listed = [repr(name) for name in names[:_MOST_LISTED]]
        if len(names) > _MOST_LISTED:
            listed.append("...")
        raise ValueError(f"{role.label} may be {' or '.join(listed)}; choose with {role.flag}")
    if given is not None and not names[0]:
        file.note(f"warning: {role.flag} does not apply to a file with one array and no names")
    if names[0] not in ("", given):
        file.note(f"inferred: {role.label} is variable {names[0]!r} ({role.flag})")
    return names[0]


def _not_found(file: ArrayFile, role: _Role) -> ValueError:
    """Return the error for a file in which no variable suits the role."""
    noun = role.label.removeprefix("the ")
    remedy = role.remedy or f"name it with {role.flag}"
    return ValueError(f"found no {noun} among {file.contents()}; {remedy}")


def _with_name(file: ArrayFile, role: _Role, given: str | None = None) -> list[str]:
    """List the variables that a flag has ``given``, or else those with a usual name, at any depth.

    The flag may give only the last parts of a name, and may join them with ``.`` or ``/``. A scalar
    with a usual name counts only if no array has one, and only outside structs and groups: inside
    one, a scalar ``y`` is likely a coordinate.
    """
    if given is None or "" in file.variables:
        names = [
            name
            for usual_name in role.usual_names
            for name in file.variables
            if name == _group_of(name) + usual_name
        ]
        return _arrays_among(file, names) or [name for name in names if not _group_of(name)]
    if given in file.variables:
        return [given]
    ending = "." + given.replace("/", ".").lstrip(".")
    names = [name for name in file.variables if f".{name}".replace("/", ".").endswith(ending)]
    if not names:
        raise ValueError(f"it has no variable {given!r}, only {file.contents()}")
    return names


def _with_keyword(names: Iterable[str], role: _Role) -> list[str]:
    """List those of the names that hold one of the role's keywords."""
    return [name for name in names if re.search(role.keywords, name, re.IGNORECASE)]


def _with_shape(file: ArrayFile, fits: Callable[[Shape], bool]) -> list[str]:
    """List the variables whose shape fits."""
    return [name for name, variable in file.variables.items() if fits(variable.shape)]


def _complex_planes(file: ArrayFile) -> list[str]:
    """List the complex arrays that have two or more axes longer than 1."""
    planes = _with_shape(file, lambda shape: sum(length > 1 for length in shape) >= 2)
    return [name for name in planes if file.variables[name].is_complex]


def _arrays_among(file: ArrayFile, names: Iterable[str]) -> list[str]:
    """List those of the variables that hold more than one value."""
    return [name for name in names if math.prod(file.variables[name].shape) > 1]


def _nearest(names: list[str], partner: str | None = None) -> list[str]:
    """Prefer the variables in the partner's struct or group, or without one at the top level."""
    return [name for name in names if _group_of(name) == _group_of(partner or "")] or names


def _group_of(name: str) -> str:
    """Return the struct or group that holds a variable: ``"run/"`` for ``"run/y"``."""
    last_separator = max(name.rfind("."), name.rfind("/"))
    return name[: last_separator + 1]
