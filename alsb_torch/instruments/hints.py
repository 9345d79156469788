"""Moved."""

from .options import Options as Hints
from .options import flag

__all__ = ["Hints", "flag"]
