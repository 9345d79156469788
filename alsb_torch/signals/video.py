"""Clips of grey frames."""

from dataclasses import dataclass

from .contract import ExpectedError, Signal


@dataclass(frozen=True)
class Video(Signal):
    """Every ``frames`` images are one clip. Each is its own plane, and patches span several."""

    frames: int = 1
    # Allowing for the noise would make the final fit bring a real camera's back as speckle.
    expected_error = ExpectedError(per_noise=0.0)
    family = "video"
