"""Score a method on a folder of images under a standard protocol."""

import argparse
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import batch, console, options

if TYPE_CHECKING:
    from ..operators.blocks import BlockCS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="the images; colour ones give their luma")
    add(
        "--protocol",
        choices=("ista-net", "gaussian"),
        default="ista-net",
        help="the fixed 33x33 matrices of deep CS (default), or the paper's seed-0 32x32 ones",
    )
    add("--phi", type=Path, metavar="DIR", help="the folder of phi_0_25_1089.mat and the like")
    add(
        "--subrates",
        nargs="+",
        type=options.subrate,
        default=[0.1, 0.25],
        metavar="R",
        help="default: 0.1 0.25",
    )
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help="default: results/",
    )
    add("--json", action="store_true", help="print one JSON object for each image and subrate")
    options.add_method(parser)
    options.add_limits(parser)


def _operators(args: argparse.Namespace) -> dict[float, "BlockCS"]:
    from ..io.standard import read_standard_operator
    from ..operators.blocks import BlockCS

    if args.protocol == "gaussian":
        if args.phi is not None:
            raise ValueError("--phi does not apply to --protocol gaussian")
        return {rate: BlockCS.gaussian(rate) for rate in args.subrates}
    if args.phi is None:
        raise ValueError("--protocol ista-net needs --phi DIR, the folder of its matrices")
    return {rate: read_standard_operator(args.phi, rate) for rate in args.subrates}


def run(args: argparse.Namespace) -> int:
    """Score every image at every subrate, and write the tables."""
    import torch

    from ..experiments import distributed, evaluation
    from ..experiments.store import Store
    from ..io.atomic import check_writable, make_folder
    from ..io.images import IMAGE_SUFFIXES, read_image

    rank, local_rank = distributed.ranks()
    paths, operators = batch.list_folder(args.folder, IMAGE_SUFFIXES), _operators(args)
    method, limits = options.method(args, local_rank), options.limits(args)
    make_folder(args.output)
    for name in evaluation.OUTPUTS:
        check_writable(args.output / name)
    store = Store(args.output / ".cache")
    warm_up = functools.cache(lambda: evaluation.warm_up(method))

    def work(job: tuple[float, Path]) -> dict[str, Any] | None:
        rate, path = job
        try:
            picture = read_image(path, limits, console.notes_on(path), gray=True)
            image, op = torch.from_numpy(picture.pixels[0]) / picture.data_range, operators[rate]
            key = method.name, method.config, method.device.type, method.backend, op.phi, image
            found = store.get(key, lambda: warm_up() or evaluation.score(method, op, image))
        except Exception as error:
            console.report(error, path)
            return None
        console.say(f"{path.name} at {100 * rate:g} %: {found['psnr']:.2f} dB")
        return {"image": path.name, "subrate": rate, **found}

    jobs = [(rate, path) for rate in operators for path in paths]
    results = distributed.share(work, jobs)
    rows = [row for row in results if row is not None]
    failed = sorted({job[1].name for job, row in zip(jobs, results, strict=True) if row is None})
    if rank == 0 and rows:
        settings = {"protocol": args.protocol, "method": args.method}
        if args.method == "alsb":
            settings |= {"preset": options.preset_name(args), "config": method.config}
        evaluation.write_results(args.output, rows, settings, failed)
        for row in rows if args.json else []:
            console.print_json(row)
        for mean in [] if args.json else evaluation.means(rows):
            figures = "PSNR {psnr:.2f} dB, SSIM {ssim:.4f}, {seconds:.2f} s over {images} images"
            print(f"{100 * mean['subrate']:g} %: {figures.format(**mean)} -> {args.output}")
    return int(bool(failed))
