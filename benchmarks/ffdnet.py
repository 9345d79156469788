"""Grey FFDNet (Zhang, Zuo and Zhang, 2018), as a trained denoiser for benchmarks and tests.

``evaluate`` takes it as ``--denoiser benchmarks.ffdnet:trained``.
"""

import os
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn


class FFDNet(nn.Module):
    """Convolutions on the image's 2×2 cells and their σ, from weights ``w0``, ``b0``, ``w1``, …"""

    def __init__(self, path: Path) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        with np.load(path) as file:
            for number in range(len(file) // 2):
                weight = torch.from_numpy(file[f"w{number}"]).float()
                layer = nn.Conv2d(weight.shape[1], len(weight), 3, padding=1, device="meta")
                layer.weight = nn.Parameter(weight)
                layer.bias = nn.Parameter(torch.from_numpy(file[f"b{number}"]).float())
                layers += [layer, nn.ReLU(inplace=True)]
        self.layers = nn.Sequential(*layers[:-1])

    def forward(self, images: Tensor, sigma: Tensor) -> Tensor:
        """Denoise ``(B, 1, H, W)``, whose σ is ``(B,)`` or has that shape too."""
        height, width = images.shape[-2:]
        if sigma.ndim == 1:
            sigma = sigma[:, None, None, None].expand(-1, 1, height, width)
        margins = (0, width % 2, 0, height % 2)
        cells = F.pixel_unshuffle(F.pad(images, margins, mode="replicate"), 2)
        levels = F.avg_pool2d(sigma, 2, ceil_mode=True)
        inputs = torch.cat([cells, levels], 1).contiguous(memory_format=torch.channels_last)
        return F.pixel_shuffle(self.layers(inputs), 2)[..., :height, :width]


def __getattr__(name: str) -> FFDNet:
    """Make ``trained``: the network with the weights under the folder ``ALSB_DATA``."""
    if name != "trained":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    data = Path(os.environ.get("ALSB_DATA", Path(__file__).parents[2] / "shared" / "data"))
    return FFDNet(data / "denoiser" / "ffdnet_grey.npz").requires_grad_(False)
