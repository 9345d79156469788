"""What ``alsb recover`` does with one file: load, recover, write, score."""

import argparse
import dataclasses
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from .. import metrics
from ..io.arrays import ARRAY_SUFFIXES
from ..io.foreign import read_any
from ..io.guards import FileError, describe
from ..io.image_output import check_format, write_image
from ..io.images import Picture, luma, read_image
from ..io.measurements import Measurements
from ..methods import Outcome
from ..recovery import Progress
from . import console, options, sampling


def _psnr(image: Tensor, truth: Tensor, white: float) -> float:
    """Over all channels together."""
    return float(
        metrics.psnr(image.cpu().clamp(0, white).flatten(0, 1), truth.flatten(0, 1), white)
    )


def _grey(image: Tensor) -> Tensor:
    return torch.from_numpy(luma(image.numpy()))


def _scores(image: Tensor, truth: Tensor, white: float) -> dict[str, float]:
    image = image.clamp(0, white)
    return {
        "psnr": _psnr(image, truth, white),
        "ssim": float(metrics.ssim(image, truth, white).mean()),
        "fsim": float(metrics.fsim(_grey(image), _grey(truth), white)),
    }


class FileRecovery:
    """Recovers files as the flags say."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self._limits = args, options.limits(args)
        self._method, self._sampler = options.method(args), sampling.Sampler(args)

    def _load(self, source: Path) -> tuple[Measurements, Tensor | None]:
        """Return the measurements and, if it is known, the true image in the same units."""
        args, note = self._args, console.notes_on(source)
        is_image = source.suffix.lower() not in ARRAY_SUFFIXES
        unused = ("size", "y_name", "y_layout") if is_image else ("subrate", "block_size")
        for name in (name for name in unused if getattr(args, name) is not None):
            note(f"--{name.replace('_', '-')} does not apply to this kind of input")
        picture = None
        if is_image:
            data, picture = self._sampler(source)
        else:
            data = read_any(source, sampling.hints(args), self._limits, note)
            if args.gray:  # measuring is linear, so the luma's measurements are known
                y = _grey(data.y.flatten(1, 2)).unflatten(1, data.y.shape[1:3])
                data = dataclasses.replace(data, y=y)
        if args.reference is not None:
            grey = len(data.y) == 1
            picture = read_image(
                args.reference, self._limits, console.notes_on(args.reference), grey
            )
        if picture is None:
            return data, None
        if picture.pixels.shape != (shape := (len(data.y), *data.size)):
            cause = f"it is {describe(picture.pixels.shape)}, the measured image {describe(shape)}"
            raise FileError(args.reference, cause)
        return data, torch.from_numpy(picture.pixels) * (data.data_range / picture.data_range)

    def _recover(
        self, label: str, data: Measurements, truth: Tensor | None
    ) -> tuple[Outcome, list[float]]:
        """Recover under a progress bar; with ``truth``, also follow the PSNR."""
        curve: list[float] = []
        with tqdm(desc=label, leave=False, disable=self._args.quiet, delay=1e-9) as bar:

            def watch(progress: Progress) -> None:
                if truth is not None:
                    if progress.iteration == 1:
                        curve[:] = [_psnr(progress.start, truth, data.data_range)]
                    curve.append(_psnr(progress.image, truth, data.data_range))
                bar.total = progress.iterations
                bar.update(progress.iteration - bar.n)

            arguments = data.y, data.op, data.size, data.data_range, data.noise_std
            return self._method(*arguments, callback=watch), curve

    def __call__(self, source: Path, output: Path, figure: Path | None) -> None:
        data, truth = self._load(source)
        white = data.data_range
        check_format(output, (len(data.y), *data.size))
        outcome, curve = self._recover(source.name, data, truth if figure else None)
        picture = Picture(outcome.image.numpy(), white, data.bit_depth)
        write_image(output, picture, console.notes_on(source))
        if figure is not None:
            from .. import plots

            last = outcome.last
            start, atoms = (last.start, last.dictionary[len(data.y) // 2]) if last else (None, None)
            plots.save(plots.summary(outcome.image, truth, start, atoms, curve, white), figure)
        scores = {} if truth is None else _scores(outcome.image, truth, white)
        if self._args.json:
            record: dict[str, object] = {
                "input": str(source),
                "output": str(output),
                "size": list(data.size),
            }
            record |= {"method": self._args.method, "preset": options.preset_name(self._args)}
            run = {"seconds": outcome.seconds, "device": outcome.device, "backend": outcome.backend}
            console.print_json({**record, "subrate": data.op.subrate, **scores, **run})
            return
        quality = (
            "PSNR {psnr:.2f} dB, SSIM {ssim:.4f}, FSIM {fsim:.4f}, ".format(**scores)
            if scores
            else ""
        )
        run_text = f"{outcome.seconds:.2f} s on {outcome.device} ({outcome.backend})"
        print(f"{source.name}: {quality}{run_text} -> {output}", flush=True)
