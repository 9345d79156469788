"""What the user said about a file and its operator. This module does not import torch."""

from dataclasses import dataclass
from pathlib import Path

# Each kind of operator, and the hints that describe it. The seed is accepted by all.
_OPERATOR_HINTS = {
    "blocks": ("subrate", "block_size", "phi", "order", "joint_colour"),
    "designed": ("subrate", "block_size", "order"),
    "scrambled": ("subrate", "joint_colour"),
    "hadamard": ("subrate", "ordering"),
    "fourier": ("mask",),
    "pixels": ("mask",),
    "snapshot": ("mask",),
    "kspace": ("mask", "maps", "coil_axis", "centre", "origin"),
}


def flag(name: str) -> str:
    """Return the flag that sets a field: ``--block-size`` for ``block_size``."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Hints:
    """Each field is the flag of that name in ``docs/command.md``. None means "not given"."""

    # The operator.
    operator: str | None = None
    subrate: float | None = None
    block_size: int | None = None
    seed: int = 0
    ordering: str | None = None
    mask: Path | None = None
    joint_colour: bool | None = None
    phi: Path | None = None
    maps: Path | None = None
    # Where the arrays are in their files.
    phi_name: str | None = None
    y_name: str | None = None
    column: str | None = None
    decimal: str | None = None  # the mark itself: "." or ","
    # What the arrays' axes mean.
    phi_layout: str | None = None
    y_layout: str | None = None
    pairs: str | None = None
    channels: int | None = None
    frames: int | None = None
    coil_axis: int | str | None = None  # a number from 0, or "none"
    centre: str | None = None
    origin: str | None = None
    # How they make a picture.
    size: tuple[int, int] | None = None
    block_shape: tuple[int, int] | None = None
    order: str | None = None  # stands for both of the next two
    pixel_order: str | None = None
    block_order: str | None = None
    # What is left out.
    keep_hot_pixels: bool | None = None

    @property
    def operator_kind(self) -> str:
        """The operator that was named, or the default one."""
        return self.operator or "blocks"

    @property
    def is_blockwise(self) -> bool:
        """Whether the operator measures block by block, and so suits images of any size."""
        return self.operator_kind in ("blocks", "designed")

    @property
    def demands_pairs(self) -> bool:
        """Whether y is said to hold the readings of complementary masks."""
        return self.pairs not in (None, "none")

    @property
    def frame_count(self) -> int:
        """The frames that y is said to hold, or 1."""
        return self.frames or 1

    def check_operator(self) -> None:
        """Refuse a hint that describes another kind of operator than the one named."""
        kind = self.operator_kind
        if self.frame_count > 1 and (self.channels == 3 or self.joint_colour):
            raise ValueError("--frames is for grey pictures; save each colour frame on its own")
        for owner, names in _OPERATOR_HINTS.items():
            for name in names:
                if getattr(self, name) is not None and name not in _OPERATOR_HINTS[kind]:
                    raise ValueError(
                        f"{flag(name)} is for --operator {owner}, and does not apply to {kind}"
                    )

    def required_size(self) -> tuple[int, int]:
        """Return the size, for an operator that cannot be made without it."""
        if self.size is None:
            raise ValueError(f"--operator {self.operator} needs --size HEIGHTxWIDTH")
        return self.size
