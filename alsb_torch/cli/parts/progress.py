"""Running one recovery under a progress bar."""

import math
from dataclasses import replace

import torch
from tqdm import tqdm

from ...evaluation.methods import Method, Outcome
from ...instruments.acquisition import Acquisition
from ...progress import Progress
from ...solvers.units import Calibration
from .scoring import Reference

# From so many pixels on, the channels are recovered in turn, which needs a third of the memory.
# Frames are recovered in groups of up to so many pixels.
_LARGE_IMAGE = 2**21


def recover_with_bar(
    method: Method,
    acquisition: Acquisition,
    calibration: Calibration,
    *,
    label: str,
    show_bar: bool,
    for_figure: bool,
    reference: Reference | None,
) -> tuple[Outcome, list[float]]:
    """Return the outcome of a recovery, and the curve of its PSNR.

    Args:
        label: the text beside the bar.
        for_figure: whether to keep what a figure shows: the start and the dictionary of all
            channels, and with a ``reference`` the PSNR of the start and after each iteration.
            Otherwise the curve is empty.
    """
    is_large = math.prod(acquisition.size) >= _LARGE_IMAGE
    in_turn = is_large and not acquisition.op.joint and not for_figure
    turns = acquisition.y.split(1) if in_turn else (acquisition.y,)
    if acquisition.has_frames:
        turns = acquisition.y.split(max(_LARGE_IMAGE // math.prod(acquisition.size), 1))
    outcomes: list[Outcome] = []
    curve: list[float] = []

    # With any delay at all, the bar is first drawn at an update, when its total is known.
    with tqdm(desc=label, leave=False, disable=not show_bar, delay=1e-9) as bar:

        def on_iteration(progress: Progress) -> None:
            if for_figure and reference is not None:
                if progress.iteration == 1:  # again, if the work has moved from a GPU to the CPU
                    curve.clear()
                    curve.append(reference.psnr(progress.start))
                curve.append(reference.psnr(progress.image))
            done = progress.iterations * len(outcomes) + progress.iteration
            bar.total = progress.iterations * len(turns)
            bar.update(done - bar.n)

        for y in turns:
            outcome = method(
                y,
                acquisition.op,
                acquisition.size,
                calibration,
                callback=on_iteration,
                keep_last=for_figure,
            )
            outcomes.append(outcome)

    image = torch.cat([outcome.image for outcome in outcomes])
    seconds = sum(outcome.seconds for outcome in outcomes)
    return replace(outcomes[-1], image=image, seconds=seconds), curve
