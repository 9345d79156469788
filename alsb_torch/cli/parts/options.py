"""Flags from the table of options, and the ``Options`` that they give."""

import argparse
from collections.abc import Iterable
from functools import partial

from ...instruments import values
from ...instruments.options import DEFAULTS, LIMITS, SPELLINGS, TABLE, Options, flag

# A parser, or one of its groups of flags. argparse has no public name for what they share.
Flags = argparse._ActionsContainer


def add(parser: argparse.ArgumentParser, *names: str, groups: Iterable[str] = ()) -> None:
    """Add the flags of these options, of all options in these groups, and of the limits."""
    headings: dict[str, Flags] = {}
    for name, row in TABLE.items():
        if name not in names and row.group not in (*groups, LIMITS):
            continue
        if row.group not in headings:
            headings[row.group] = parser.add_argument_group(row.group)
        flags = [flag(name), *(flag(other) for other, own in SPELLINGS.items() if own == name)]
        add_flag = partial(headings[row.group].add_argument, default=DEFAULTS[name], help=row.help)
        if row.parse is None:
            add_flag(*flags, action="store_true")
        else:
            add_flag(*flags, type=row.parse, metavar=row.metavar)


def add_device(flags: Flags) -> None:
    """Add ``--device``."""
    choices = "auto (default), cpu, cuda, cuda:N or mps"
    flags.add_argument("--device", type=values.device, default="auto", help=choices)


def given(args: argparse.Namespace) -> Options:
    """Return the flags as ``Options``. Pillow's own limit is switched off, as ours replace it."""
    from PIL import Image

    Image.MAX_IMAGE_PIXELS = None
    return Options(**{name: getattr(args, name) for name in TABLE if hasattr(args, name)})
