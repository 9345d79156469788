"""Pickled models refer to ``BlockCS`` by this module's name."""

from .operators.blocks import BlockCS

__all__ = ["BlockCS"]
