"""Draw the moving picture of the video page: a shot, and its frames by GAP-TV and by ``best``.

The clip turns and moves the US Navy's portrait of Grace Hopper, which is in the public domain.
"""

import argparse
from pathlib import Path

import torch
from torchvision.transforms.functional import InterpolationMode, affine, resize

import alsb_torch as alsb
from alsb_torch.formats.guards import Limits
from alsb_torch.instruments.pictures.images import Picture, read_image, sample_photograph
from alsb_torch.instruments.video.clips import write_clip

FRAMES = 8


def main() -> None:
    """Make the clip, take one shot of it, and save the three panels."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("video.gif"))
    args = parser.parse_args()

    portrait = read_image(sample_photograph(), Limits(), print, gray=True)
    still = resize(torch.from_numpy(portrait.pixels), [300, 256])
    moved = [
        affine(
            still,
            angle=t,
            translate=[2 * t, 0],
            scale=1,
            shear=0,
            interpolation=InterpolationMode.BILINEAR,
        )
        for t in range(FRAMES)
    ]
    clip = torch.cat(moved)[:, 40:200, 56:216]
    op = alsb.SnapshotCS(torch.rand(clip.shape, generator=torch.Generator().manual_seed(0)) < 0.5)
    shot = op(clip)
    panels = [
        (shot / shot.max()).expand_as(clip),
        alsb.baselines.tv(shot, op),
        alsb.recover(shot, op, preset="best"),
    ]
    write_clip(args.output, Picture(torch.cat(panels, 2).numpy(), 1.0, 8), black=0.0)


if __name__ == "__main__":
    main()
