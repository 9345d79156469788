"""The settings that a preset stands for with an operator."""

from dataclasses import replace
from typing import Any

from . import checks
from .config import FAMILY_PRESETS, FOR_GREY_MASKS, PRESETS, Config
from .notes import note, warn
from .operators.contract import Operator, require_operator
from .operators.per_image import PerImage
from .operators.pixels import PixelCS
from .operators.snapshot import SnapshotCS

# Below this share of the pixels, a learned dictionary takes the pattern of the skipped ones for a
# part of the picture, and the DCT beats it on photographs by about 1 dB.
_SPARSE_SCAN = 0.45
_SIGNALS = {"picture": "pictures", "kspace": "k-space", "video": "video"}


def preset(name: str, op: Operator, **changes: Any) -> Config:
    """Return the settings of a preset for this operator's kind of signal, with ``changes`` made.

    >>> import torch
    >>> preset("best", SnapshotCS(torch.eye(2)[:, None]), iterations=10).made_for
    'video'
    """
    checks.choice("preset", name, PRESETS)
    op = op.first if isinstance(op, PerImage) else require_operator(op)
    family = op.signal.family
    config = FAMILY_PRESETS[family].get(name, PRESETS[name])
    adapted: dict[str, Any] = {"made_for": family}
    if isinstance(op, SnapshotCS) and has_grey_masks(op):
        adapted |= FOR_GREY_MASKS
    if isinstance(op, PixelCS) and op.subrate < _SPARSE_SCAN and "dictionary" not in changes:
        note("inferred: the dictionary is dct, which suits so sparse a scan (--dictionary)")
        adapted["dictionary"] = "dct"
    return _changed(config, adapted | changes)


def resolve(chosen: str | Config, op: Operator, **changes: Any) -> Config:
    """Return the settings for a preset's name, or for a ``Config``, which is obeyed.

    A value of ``PRESETS`` stands for its name.
    """
    if not isinstance(chosen, Config):
        return preset(chosen, op, **changes)
    if hasattr(chosen, "name"):
        return preset(chosen.name, op, **changes)
    config = _changed(chosen, changes)
    family = op.signal.family
    if config.made_for != family:
        warn(
            f"these settings were made for {_SIGNALS[config.made_for]}, and may lose several dB on "
            f"{_SIGNALS[family]}; alsb.preset(name, op, **changes) starts from those that suit"
        )
    return config


def _changed(config: Config, changes: dict[str, Any]) -> Config:
    """Return changed settings. The length of given atoms decides the size of a patch."""
    if not isinstance(changes.get("dictionary", ""), str):
        changes = {"patch_size": None, **changes}
    return replace(config, **changes)


def has_grey_masks(op: SnapshotCS) -> bool:
    """Tell whether the masks have more than two values, as those of a real camera do."""
    masks = op.masks
    return not masks.is_meta and bool(((masks != masks.min()) & (masks != masks.max())).any())
