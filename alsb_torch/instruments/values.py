"""The kinds of value that options take. Each function parses text, as argparse's ``type`` does."""

import argparse
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ..config import PRESETS
from ..names import BASELINES, PLACES

Value = TypeVar("Value")
_MOST_READINGS = 10**8  # in one run


class BadValueError(ValueError, argparse.ArgumentTypeError):
    """A text is not of the expected kind. argparse shows this message as it is."""


def _parse(
    text: str, convert: Callable[[str], Value], accept: Callable[[Value], bool], expected: str
) -> Value:
    """Return ``convert(text)`` if that works and is accepted. Otherwise say what was expected."""
    try:
        value = convert(text)
        if accept(value):
            return value
    except (ValueError, ZeroDivisionError):
        pass
    raise BadValueError(f"must be {expected}, got {text!r}")


def one_of(*choices: Any) -> Callable[[str], Any]:
    """Return a parser that takes only these values."""
    expected = " or ".join(map(str, choices))
    return lambda text: _parse(text, type(choices[0]), choices.__contains__, expected)


def decimal_mark(text: str) -> str:
    """Parse ``point`` or ``comma``, and return that mark."""
    return "." if one_of("point", "comma")(text) == "point" else ","


def values_file(text: str) -> Path:
    """Parse a path. BART's header, or the bare name that BART takes, stands for the ``.cfl``."""
    path = Path(text)
    if path.suffix == ".hdr":
        return path.with_suffix(".cfl")
    with_suffix = Path(f"{path}.cfl")
    return with_suffix if not os.path.exists(path) and os.path.isfile(with_suffix) else path


def subrate(text: str) -> float:
    """Parse a number in (0, 1]."""
    return _parse(text, float, accept=lambda value: 0 < value <= 1, expected="in (0, 1]")


def positive(text: str) -> float:
    """Parse a finite number above 0."""
    expected = "a positive number"
    return _parse(text, float, accept=lambda value: 0 < value < math.inf, expected=expected)


def real(text: str) -> float:
    """Parse a finite number of either sign."""
    return _parse(text, float, accept=math.isfinite, expected="a number")


def noise_level(text: str) -> float:
    """Parse a finite number that is not negative, and may be written as a fraction."""

    def fraction(text: str) -> float:
        numerator, slash, denominator = text.partition("/")
        return float(numerator) / float(denominator) if slash else float(text)

    expected = "a number such as 0.04 or 10/255"
    return _parse(text, fraction, accept=lambda value: 0 <= value < math.inf, expected=expected)


def count(text: str) -> int:
    """Parse a whole number above 0."""
    return _parse(text, int, accept=lambda value: value > 0, expected="a positive integer")


def integer(text: str) -> int:
    """Parse a whole number of either sign."""
    return _parse(
        text, int, accept=lambda value: abs(value) < _MOST_READINGS, expected="an integer"
    )


def whole_number(text: str) -> int:
    """Parse a whole number that is not negative."""
    return _parse(text, int, accept=lambda value: value >= 0, expected="an integer from 0")


def axis_or_none(text: str) -> int | str:
    """Parse the number of an axis, or leave ``none`` as text."""
    if text == "none":
        return text
    return _parse(text, int, accept=lambda value: value >= 0, expected="none, or an integer from 0")


def origin(text: str) -> tuple[str, str]:
    """Parse one place for both axes of a picture, or one for each."""

    def places(text: str) -> tuple[str, str]:
        down, comma, across = text.partition(",")
        return down, across if comma else down

    expected = "middle or corner, or one for each axis, as middle,corner"
    return _parse(text, places, accept=set(PLACES).issuperset, expected=expected)


def numbers(text: str) -> tuple[int, ...]:
    """Parse ``none``, or numbers and ranges such as ``3,20-29``, both of whose ends count."""

    def expand(text: str) -> tuple[int, ...]:
        found: list[int] = []
        for part in text.split(","):
            first, dash, last = part.partition("-")
            stretch = range(int(first), int(last if dash else first) + 1)
            if not stretch or stretch.stop > _MOST_READINGS:
                raise ValueError(part)
            found += stretch
        return tuple(found)

    if text == "none":
        return ()
    return _parse(text, expand, accept=bool, expected="none, or a list such as 3,20-29")


def seed(text: str) -> int:
    """Parse a whole number that NumPy takes as a seed."""
    expected = "an integer from 0 to 4294967295"
    return _parse(text, int, accept=lambda value: 0 <= value < 2**32, expected=expected)


def size(text: str) -> tuple[int, int]:
    """Parse a height and a width, with ``x``, ``×`` or a comma between them."""

    def sides(text: str) -> tuple[int, int]:
        height, width = re.split("[x×,]", text.lower())
        return int(height), int(width)

    return _parse(text, sides, accept=lambda value: min(value) > 0, expected="HEIGHTxWIDTH")


def device(text: str) -> str:
    """Parse the name of a device, whether or not this machine has it."""

    def is_device(name: str) -> bool:
        return re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", name) is not None

    return _parse(text, str, accept=is_device, expected="auto, cpu, cuda, cuda:N or mps")


def code_name(text: str) -> str:
    """Parse the name of a user's function, without importing it."""

    def is_name(name: str) -> bool:
        return re.fullmatch(r"[\w.]+:[\w.]+", name) is not None

    return _parse(text, str, accept=is_name, expected="package.module:function")


def method_name(text: str) -> str:
    """Parse the name of a preset, of a baseline, or of a user's function."""
    if ":" in text:
        return code_name(text)
    names = (*PRESETS, *BASELINES)
    expected = f"{', '.join(names)} or package.module:function"
    return _parse(text, str, accept=names.__contains__, expected=expected)


def several(parse: Callable[[str], Value]) -> Callable[[str], list[Value]]:
    """Return a parser of one value, or of several with commas between them."""
    return lambda text: list(dict.fromkeys(map(parse, text.split(","))))


def or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Return a parser that also takes ``auto``, and leaves that as text."""
    return lambda text: text if text == "auto" else parse(text)
