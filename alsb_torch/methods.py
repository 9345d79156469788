"""Running ALSB or a baseline by name, with a clock on it."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from . import devices
from .config import PRESETS, Config
from .precision import convert
from .recovery import Callback, Progress, recover
from .sensing import BlockCS


@dataclass(frozen=True)
class Outcome:
    """A finished recovery."""

    image: Tensor  # on the CPU
    seconds: float
    device: str
    backend: str
    last: Progress | None  # of ALSB's final iteration


@dataclass(frozen=True)
class Method:
    """A way to recover: ``"alsb"`` with its settings, or the name of a baseline."""

    name: str
    config: Config
    device: torch.device
    backend: str = "auto"

    @classmethod
    def named(cls, name: str, device: torch.device, **changes: Any) -> "Method":
        """Return a preset, with some settings changed, or a baseline."""
        config = replace(PRESETS.get(name, PRESETS["paper"]), **changes)
        return cls("alsb" if name in PRESETS else name, config, device)

    @torch.no_grad()
    def __call__(
        self,
        y: Tensor,
        op: BlockCS,
        size: tuple[int, int],
        data_range: float = 1.0,
        noise_std: float = 0.0,
        callback: Callback | None = None,
    ) -> Outcome:
        y = convert(y, torch.empty(0, dtype=torch.float32, device=self.device))
        last = None

        def watch(progress: Progress) -> bool | None:
            nonlocal last
            last = progress
            return callback(progress) if callback else None

        began = devices.clock(self.device)
        if self.name == "alsb":
            image = recover(
                y,
                op,
                size,
                self.config,
                data_range,
                noise_std,
                callback=watch,
                backend=self.backend,
            )
        else:
            from . import baselines

            image = getattr(baselines, self.name)(y, op, size, data_range, noise_std)
        seconds = devices.clock(self.device) - began
        device = last.dictionary.device if last else self.device  # it may have run out of memory
        return Outcome(image.cpu(), seconds, str(device), last.backend if last else "torch", last)
