"""The share of explained variance below which the command warns."""

from .evidence import LEAST_EXPLAINED as NEXT_TO_NOTHING

__all__ = ["NEXT_TO_NOTHING"]
