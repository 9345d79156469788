"""The scores of a clip, as the field of snapshot video takes them."""

from torch import Tensor

from . import psnr, ssim


def white_of(truth: Tensor) -> float:
    """Return the white of true frames: the least of 1, 255 and 65535 that holds them."""
    peak = float(truth.max())
    return next((white for white in (1.0, 255.0, 65535.0) if peak <= white), peak)


def clip_scores(clip: Tensor, truth: Tensor) -> dict[str, float]:
    """Return the means of PSNR and SSIM over the frames ``(frames, H, W)`` that ``truth`` has."""
    white = white_of(truth)
    totals = {"psnr": 0.0, "ssim": 0.0}
    for frame, true_frame in zip(clip, truth, strict=False):
        pair = (frame.clamp(0, white).double(), true_frame.double())
        totals["psnr"] += float(psnr(*pair, data_range=white))
        totals["ssim"] += float(ssim(*pair, data_range=white))
    return {name: total / len(truth) for name, total in totals.items()}
