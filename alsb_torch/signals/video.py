"""Clips of grey frames."""

from dataclasses import dataclass

from .grey import Grey


@dataclass(frozen=True)
class Video(Grey):
    """Every ``frames`` images are one clip. Each is its own plane, and patches span several."""

    frames: int = 1
    error_in_noise = 0.0  # or the final fit brings a real camera's noise back as speckle
    family = "video"
