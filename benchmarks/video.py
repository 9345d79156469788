"""Measure snapshot video: quality, time beside GAP-TV and a still, other scenes, and large clips.

Prints Markdown. PSNR is the mean over the frames.
"""

import argparse
import resource
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from common import mirror_to, print_sections, read_grey
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import alsb_torch as alsb
from alsb_torch.evaluation.tables import markdown

SCENES = ("traffic", "runner", "park")
PRESETS = ("fast", "balanced", "best")
METHODS: dict[str, Callable[..., Tensor]] = {
    "tv": alsb.baselines.tv,
    **{name: partial(alsb.recover, preset=name) for name in PRESETS},
}


def read_scene(args: argparse.Namespace, name: str) -> tuple[alsb.SnapshotCS, Tensor]:
    """Return a scene's operator, and its true clips ``(shots, T, H, W)`` in [0, 1]."""
    shots = alsb.load(args.data / "video" / f"{name}.mat")
    assert shots.truth is not None and isinstance(shots.op, alsb.SnapshotCS)
    return shots.op, shots.truth.unflatten(0, (-1, shots.op.channels)) / 255


def random_masks(shape: tuple[int, ...], share: float = 0.5) -> alsb.SnapshotCS:
    """Return masks that open each pixel with this probability."""
    return alsb.SnapshotCS(torch.rand(shape, generator=torch.Generator().manual_seed(1)) < share)


def scores(op: alsb.SnapshotCS, clips: Tensor, names: tuple[str, ...]) -> list[str]:
    """Return the PSNR of each of the named methods."""
    results = (METHODS[name](op(clips), op).clamp(0, 1) for name in names)
    return [f"{float(alsb.metrics.psnr(result, clips).mean()):.2f}" for result in results]


def quality(args: argparse.Namespace) -> str:
    """Return each method's PSNR on all shots of each scene, and on runner's first shot."""
    rows = [["scene", *METHODS]]
    rows += [[name, *scores(*read_scene(args, name), tuple(METHODS))] for name in SCENES]
    op, clips = read_scene(args, "runner")
    rows.append(["runner, first shot", *scores(op, clips[0], tuple(METHODS))])
    return markdown(rows)


def unseen(args: argparse.Namespace) -> str:
    """Return the PSNR with other masks, and of clips that pan across a photograph."""
    names = ("tv", "balanced")
    rows = [["clip", *names]]
    for name in SCENES:
        clip = read_scene(args, name)[1][0]
        rows.append([f"{name}, other masks", *scores(random_masks(clip.shape), clip, names)])
    photograph = read_grey(sorted((args.data / "photos").glob("*.png"))[10])
    for frames, speed, share in ((8, 1, 0.5), (8, 5, 0.5), (16, 2, 0.5), (8, 2, 0.2)):
        clip = torch.stack([photograph[t:, speed * t :][:128, :128] for t in range(frames)])
        label = f"{frames} frames, {speed} pixels a frame, {share:.0%} open"
        rows.append([label, *scores(random_masks(clip.shape, share), clip, names)])
    return markdown(rows)


def gap_tv_with_scikit_image(y: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Return ``(T, H, W)`` after 100 iterations of accelerated GAP-TV, in NumPy."""
    energies = np.maximum(np.square(masks).sum(0), 1)
    clip = masks * y
    target = np.zeros_like(y)
    for _ in range(100):
        shot = (masks * clip).sum(0)
        target += y - shot
        clip = clip + masks * ((target - shot) / energies)
        clip = denoise_tv_chambolle(clip, 0.3, max_num_iter=5, channel_axis=0)
    return clip


def least_seconds(jobs: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Return each job's least time. They take turns."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - began)
    return {name: min(values) for name, values in times.items()}


def speed(args: argparse.Namespace) -> str:
    """Return the mean seconds for the scenes' first shots, and for one of their frames at 30 %."""
    blocks = alsb.BlockCS.gaussian(0.3)
    by_scene = []
    for name in SCENES:
        op, (clip, *_) = read_scene(args, name)
        y = op(clip)
        jobs: dict[str, Callable[[], object]] = {
            preset: partial(METHODS[preset], y, op) for preset in PRESETS
        }
        jobs["GAP-TV"] = partial(gap_tv_with_scikit_image, y.numpy(), op.masks.numpy())
        jobs["a still"] = partial(alsb.recover, blocks(clip[0]), blocks, preset="best")
        by_scene.append(least_seconds(jobs, args.rounds))
    seconds = {name: fmean(times[name] for times in by_scene) for name in by_scene[0]}
    rows = [["preset", "seconds", "beside", "its seconds", "ratio", "target"]]
    for preset, other, target in zip(
        PRESETS, ("GAP-TV", "best", "a still"), (1, 0.5, 2.5), strict=True
    ):
        figures = [f"{seconds[other]:.2f}", f"{seconds[preset] / seconds[other]:.2f}", str(target)]
        rows.append([preset, f"{seconds[preset]:.2f}", other, *figures])
    return markdown(rows)


def size(args: argparse.Namespace) -> str:
    """Return the time for ten times the pixels, and the peak memory for 16×1024×1024."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    frames = read_scene(args, "traffic")[1].flatten(0, 1)

    def job(count: int, side: int) -> Callable[[], object]:
        clip = torch.stack([mirror_to(frame, (side, side)) for frame in frames[:count]])
        op = random_masks(clip.shape)
        return partial(alsb.recover, op(clip), op)

    seconds = least_seconds({"small": job(8, 256), "large": job(8, 810)}, rounds=2)
    largest = least_seconds({"": job(16, 1024)}, rounds=1)[""]
    kibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    ratio = seconds["large"] / seconds["small"]
    return (
        f"With `balanced`, ten times the pixels take {ratio:.1f} times as long. 16×1024×1024 takes "
        f"{largest:.0f} s, and {kibibytes * 1024 / 1e9:.1f} GB above the imports.\n"
    )


SECTIONS = {"size": size, "quality": quality, "speed": speed, "unseen": unseen}


def main() -> None:
    """Run the sections."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds video/ and photos/")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    print_sections(SECTIONS, args.only, args)


if __name__ == "__main__":
    main()
