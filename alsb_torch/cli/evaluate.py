"""Score methods on folders of images under a standard protocol."""

import argparse
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..formats.atomic import check_writable, make_folder, protecting
from ..instruments import values
from ..instruments.options import Options, flag
from ..names import OPERATORS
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
    add(
        "--operator",
        dest="operators",
        type=values.several(values.one_of(*OPERATORS)),
        metavar="NAME",
        help=f"in place of a protocol, one or several with commas: {', '.join(OPERATORS)}",
    )
    add(
        "--noise-std",
        dest="noise_stds",
        type=values.several(values.noise_level),
        default=[0.0],
        metavar="S",
        help="one level or several, such as 0,10/255",
    )
    add(
        "--metrics",
        nargs="+",
        type=values.code_name,
        default=[],
        metavar="NAME",
        help="your own scores, as package.module:function(result, truth)",
    )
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
    options.add(parser, "joint_colour", "ordering")


def run(args: argparse.Namespace) -> int:
    """Score every method on every image at every subrate, and write the tables.

    Under ``torchrun`` the processes share the jobs, and the first writes and prints the results.
    """
    import torch

    from ..evaluation import comparison, distributed, outputs
    from ..evaluation.cases import ImageCases, at_noise_levels, clip_cases
    from ..evaluation.protocol import OUTPUTS
    from ..evaluation.store import Store
    from ..instruments.pictures.images import IMAGE_SUFFIXES
    from .parts import user_code

    rank, local_rank = distributed.ranks()
    is_video = args.operators == ["snapshot"] or _holds_only_matlab_files(args.folders[0])
    protocol = "snapshot" if is_video else _protocol(args)
    folders = _by_name(args.folders)
    suffixes = (".mat", ".npz", ".h5") if is_video else IMAGE_SUFFIXES
    paths = {name: batch.list_folder(folder, suffixes) for name, folder in folders.items()}
    given = options.given(args)
    makers: list[Any] = [partial(clip_cases, given)]
    if is_video:
        for name in ("protocol", "phi", "mask", "subrates", "joint_colour", "ordering"):
            if getattr(args, name) is not None:
                warn(f"{flag(name)} does not apply to snapshots, which have their own masks")
    else:
        subrates = args.subrates or [0.1, 0.25]
        makers = [
            ImageCases(each, subrates) for each in _each_operator(given, args.operators or [])
        ]
    cases = [case for make in makers for name in folders for case in make(name, paths[name])]
    cases = at_noise_levels(cases, args.noise_stds)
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
            conditions = "".join(f", {word}" for word in outputs.conditions_of(outcome))
            title = f"{case.image} at {100 * case.subrate:g} %{conditions}{by_method}"
            console.say(f"{title}: {outcome['psnr']:.2f} dB")
            if "warning" in outcome:
                warn(f"{title}: {outcome['warning']}")

    metrics = {name: user_code.load(name, torch.device("cpu")) for name in args.metrics}
    shared = comparison.Protocol(seed=args.seed, keeps_images=args.save_images, metrics=metrics)
    rows = comparison.compare(methods, cases, shared, Store(args.output / ".cache"), tell)
    scored = [row for row in rows if "error" not in row]
    if rank == 0 and scored:
        with protecting(inputs):
            settings = _settings(args, protocol) | outputs.noise(args.noise_stds, args.seed)
            folder = outputs.write_all(args.output, rows, methods, settings, cases)
        _print(args, rows, folder)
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


def _each_operator(given: Options, kinds: list[str]) -> list[Options]:
    """Return the options for each of several operators, without those that only others take."""
    each_own = []
    for kind in kinds:
        takers = {name: row.operators for name, row in given.given().items() if row.operators}
        of_others = [name for name, own in takers.items() if kind not in own and {*own} & {*kinds}]
        left_out: dict[str, Any] = dict.fromkeys(of_others)
        each_own.append(replace(given, operator=kind, **left_out))
    return each_own or [given]


def _protocol(args: argparse.Namespace) -> str:
    """Return the name of the protocol or the operators, if the other flags suit it."""
    if args.operators and args.protocol:
        raise ValueError("--operator takes the place of --protocol; give one of them")
    default = "gaussian" if args.joint_colour else "ista-net"
    kinds = args.operators or [args.protocol or default]
    protocol = ",".join(kinds)
    if args.joint_colour and protocol == "ista-net":
        raise ValueError("--joint-colour does not apply to --protocol ista-net, which is grey")

    choice = f"--operator {protocol}" if args.operators else f"--protocol {protocol}"
    for option, folder, needed_by in (
        ("--phi", args.phi, {"ista-net"}),
        ("--mask", args.mask, {"fourier", "pixels"}),
    ):
        if folder is None and needed_by.intersection(kinds):
            raise ValueError(f"{choice} needs {option} DIR, the folder of its matrices")
        if folder is not None and needed_by.isdisjoint(kinds):
            raise ValueError(f"{option} does not apply to {choice}")
    return protocol


def _settings(args: argparse.Namespace, protocol: str) -> dict[str, Any]:
    """Return what the tables record of the protocol, but for its noise."""
    settings: dict[str, Any] = {"protocol": protocol}
    if args.joint_colour:
        settings["joint_colour"] = True
    if "hadamard" in (args.operators or ()):
        settings["ordering"] = args.ordering or "zigzag"
    return settings


def _print(args: argparse.Namespace, rows: list["Result"], folder: Path) -> None:
    """Print each row as JSON, or else the means. One method on one data set is not named."""
    from ..evaluation import outputs, protocol

    scored = [row for row in rows if "error" not in row]
    for (method, dataset, *_), own_rows in protocol.group_by(scored, *protocol.NAMES).items():
        names = {} if outputs.is_single(rows) else {"method": method, "dataset": dataset}
        if args.json:
            for row in own_rows:
                console.print_json(names | outputs.plain(row))
            continue
        words = [f"{method} on {dataset}", *outputs.conditions_of(own_rows[0])] if names else []
        own_folder = outputs.results_folder(folder, rows, own_rows[0])
        for mean in protocol.means(own_rows):
            title = ", ".join([*words, f"{100 * mean['subrate']:g} %"])
            own_scores = "".join(f"{name} {mean[name]:.4g}, " for name in args.metrics)
            print(
                f"{title}: PSNR {mean['psnr']:.2f} dB, SSIM {mean['ssim']:.4f}, {own_scores}"
                f"{mean['seconds']:.2f} s over {mean['images']} images -> {own_folder}"
            )
