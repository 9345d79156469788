"""Score methods on folders of images under a standard protocol."""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..formats.atomic import check_writable, make_folder, protecting
from ..instruments import values
from ..instruments.options import flag
from ..notes import warn
from .parts import batch, console, method_flags, options

if TYPE_CHECKING:
    from ..evaluation.cases import Case
    from ..evaluation.store import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add(
        "folders",
        nargs="+",
        type=Path,
        metavar="FOLDER",
        help="of images, by default their luma; or of snapshots' .mat files",
    )
    add(
        "--protocol",
        choices=("ista-net", "gaussian"),
        help="the fixed 33x33 matrices of deep CS (default), or the paper's seed-0 32x32 ones",
    )
    add("--phi", type=Path, metavar="DIR", help="the folder of phi_0_25_1089.mat and the like")
    add("--mask", type=Path, metavar="DIR", help="of fourier or pixels: has mask_20.mat and so on")
    add(
        "--subrates",
        nargs="+",
        type=values.subrate,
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
    add("--noise-std", type=values.noise_level, default=0.0, metavar="S", help="such as 10/255")
    add("--seed", type=values.seed, default=0, help="of that noise; default: 0")
    add("--save-images", action="store_true", help="write the results, and draw them side by side")
    add(
        "--methods",
        nargs="+",
        type=values.method_name,
        metavar="NAME",
        help="several presets, baselines, or your own as package.module:function",
    )
    add(
        "--denoiser",
        nargs="+",
        type=values.code_name,
        metavar="NAME",
        help="package.module:function; each preset is scored with it too",
    )
    add("--sigma-map", action="store_true", help="the denoiser takes a map of sigma")
    method_flags.add_arguments(parser)
    options.add(parser, "operator", "joint_colour", "ordering")


def run(args: argparse.Namespace) -> int:
    """Score every method on every image at every subrate, and write the tables.

    Under ``torchrun`` the processes share the jobs, and the first writes and prints the results.
    """
    from ..evaluation import comparison, distributed, outputs
    from ..evaluation.cases import ImageCases, clip_cases
    from ..evaluation.protocol import OUTPUTS
    from ..evaluation.store import Store
    from ..instruments.pictures.images import IMAGE_SUFFIXES

    rank, local_rank = distributed.ranks()
    is_video = args.operator == "snapshot" or _holds_only_matlab_files(args.folders[0])
    protocol = "snapshot" if is_video else _protocol(args)
    folders = _by_name(args.folders)
    suffixes = (".mat", ".npz", ".h5") if is_video else IMAGE_SUFFIXES
    paths = {name: batch.list_folder(folder, suffixes) for name, folder in folders.items()}
    given = options.given(args)
    make_cases: Callable[..., list[Case]] = partial(clip_cases, given)
    if is_video:
        for name in ("protocol", "phi", "mask", "subrates", "joint_colour", "ordering"):
            if getattr(args, name) is not None:
                warn(f"{flag(name)} does not apply to snapshots, which have their own masks")
    else:
        make_cases = ImageCases(given, args.subrates or [0.1, 0.25])
    cases = [case for name in folders for case in make_cases(name, paths[name])]
    if not cases:
        raise ValueError("no file has true frames to score against")
    methods = method_flags.methods(args, local_rank)
    make_folder(args.output)
    inputs = [*chain(*paths.values()), *given.files, *method_flags.files(args)]
    with protecting(inputs):
        for name in (*OUTPUTS, *outputs.TABLES):
            check_writable(args.output / name)

    def tell(label: str, case: "Case", outcome: "Result | Exception") -> None:
        by_method = f" by {label}" if len(methods) > 1 else ""
        if isinstance(outcome, Exception):
            console.report(
                outcome,
                folders[case.dataset] / case.image,
                after=f" ({label})" if by_method else "",
            )
        else:
            console.say(
                f"{case.image} at {100 * case.subrate:g} %{by_method}: {outcome['psnr']:.2f} dB"
            )

    shared = comparison.Protocol(
        noise_std=args.noise_std, seed=args.seed, keeps_images=args.save_images
    )
    rows = comparison.compare(methods, cases, shared, Store(args.output / ".cache"), tell)
    scored = [row for row in rows if "error" not in row]
    if rank == 0 and scored:
        with protecting(inputs):
            outputs.write_all(args.output, rows, methods, _settings(args, protocol), cases)
        _print(args, rows)
    return 0 if len(scored) == len(rows) else 1


def _holds_only_matlab_files(folder: Path) -> bool:
    """Tell whether a folder has ``.mat`` files and no images, as one of snapshots has."""
    from ..instruments.pictures.images import IMAGE_SUFFIXES

    suffixes = {path.suffix.lower() for path in folder.glob("*")}
    return ".mat" in suffixes and not suffixes & set(IMAGE_SUFFIXES)


def _by_name(folders: list[Path]) -> dict[str, Path]:
    """Name each data set by its folder, or by its whole path if two folders share a name."""
    names = [folder.resolve().name for folder in folders]
    return {
        name if names.count(name) == 1 else str(folder): folder
        for name, folder in zip(names, folders, strict=True)
    }


def _protocol(args: argparse.Namespace) -> str:
    """Return the name of the protocol or the operator, if the other flags suit it."""
    if args.operator and args.protocol:
        raise ValueError("--operator takes the place of --protocol; give one of them")
    default = "gaussian" if args.joint_colour else "ista-net"
    protocol = args.operator or args.protocol or default
    if args.joint_colour and protocol == "ista-net":
        raise ValueError("--joint-colour does not apply to --protocol ista-net, which is grey")

    choice = f"--operator {protocol}" if args.operator else f"--protocol {protocol}"
    for option, folder, needed_by in (
        ("--phi", args.phi, ("ista-net",)),
        ("--mask", args.mask, ("fourier", "pixels")),
    ):
        if folder is None and protocol in needed_by:
            raise ValueError(f"{choice} needs {option} DIR, the folder of its matrices")
        if folder is not None and protocol not in needed_by:
            raise ValueError(f"{option} does not apply to {choice}")
    return protocol


def _settings(args: argparse.Namespace, protocol: str) -> dict[str, Any]:
    """Return what the tables record of the protocol."""
    settings: dict[str, Any] = {"protocol": protocol}
    if args.joint_colour:
        settings["joint_colour"] = True
    if args.operator == "hadamard":
        settings["ordering"] = args.ordering or "zigzag"
    if args.noise_std:
        settings |= {"noise_std": args.noise_std, "seed": args.seed}
    return settings


def _print(args: argparse.Namespace, rows: list["Result"]) -> None:
    """Print each row as JSON, or else the means. One method on one data set is not named."""
    from ..evaluation import outputs, protocol

    scored = [row for row in rows if "error" not in row]
    for (dataset, method), own_rows in protocol.group_by(scored, "dataset", "method").items():
        names = {} if outputs.is_single(rows) else {"method": method, "dataset": dataset}
        if args.json:
            for row in own_rows:
                console.print_json(names | outputs.plain(row))
            continue
        title = f"{method} on {dataset}, " if names else ""
        folder = outputs.results_folder(args.output, rows, dataset, method)
        for mean in protocol.means(own_rows):
            print(
                f"{title}{100 * mean['subrate']:g} %: PSNR {mean['psnr']:.2f} dB, "
                f"SSIM {mean['ssim']:.4f}, {mean['seconds']:.2f} s over {mean['images']} images "
                f"-> {folder}"
            )
