"""Adding overlapping patches into an image from several threads.

Threads claim bands of patch rows, and each band has its own copy of the pixel rows that it
touches. The copies are then added in order, so the threads never change the result.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from ...runtime.threads import parallel_map
from .jit import Array, aligned_empty, helper, kernel
from .linalg import add_to, clear

_MOST = 64


class Bands(NamedTuple):
    """The bands of one image."""

    starts: Array  # (bands + 1,): each band's first patch row
    tops: Array  # (bands,): its first pixel row in the image
    offsets: Array  # (bands + 1,): its first row in the canvas
    canvas: Array  # (2, rows, width): the sums and the weights
    counter: Array  # (1,): the next band to claim


def make_bands(rows: int, count: int, reach: Callable[[int, int], slice], like: Array) -> Bands:
    """Cut ``rows`` into about ``count`` bands; ``reach`` gives the pixel rows that one touches.

    The bands shrink towards the end, so that the threads finish together.
    """
    count = min(max(count, 1), _MOST)
    starts = sorted({rows - rows * i * i // count**2 for i in range(count + 1)})
    spans = [reach(start, stop) for start, stop in itertools.pairwise(starts)]
    offsets = [0, *itertools.accumulate(span.stop - span.start for span in spans)]
    return Bands(
        np.array(starts),
        np.array([span.start for span in spans]),
        np.array(offsets),
        aligned_empty((2, offsets[-1], like.shape[1]), like.dtype),
        np.zeros(1, np.int64),
    )


def run_on_threads(prepare: Callable[[], Callable[[], None]], bands: Bands) -> None:
    """Give each thread a call, made by ``prepare``, that claims bands until none is left.

    The calls are made first, or the threads would queue for the GIL to make them.
    """
    calls = [prepare() for _ in range(min(torch.get_num_threads(), len(bands.tops)))]
    parallel_map(lambda call: call(), calls)


@helper
def claim(bands: Bands, task: int) -> tuple[Array, Array]:
    """Return a band's sums and weights, cleared."""
    first, last = bands.offsets[task], bands.offsets[task + 1]
    sums, weights = bands.canvas[0][first:last], bands.canvas[1][first:last]
    clear(sums)
    clear(weights)
    return sums, weights


@kernel
def _merge(bands: Bands, out: Array) -> None:
    clear(out)
    for task in range(len(bands.tops)):
        for plane in range(2):
            part = bands.canvas[plane][bands.offsets[task] : bands.offsets[task + 1]]
            add_to(out[plane][bands.tops[task] :], part)


def merge(bands: Bands, height: int) -> Array:
    """Return the whole image's sums and weights, as ``(2, height, width)``."""
    out = aligned_empty((2, height, bands.canvas.shape[2]), bands.canvas.dtype)
    _merge(bands, out)
    return out
