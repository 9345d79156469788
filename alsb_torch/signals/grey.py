"""Grey pictures, and colour channels that were measured apart."""

from .contract import Signal


class Grey(Signal):
    """Every image is a signal of its own, and is its own plane."""


GREY = Grey()
