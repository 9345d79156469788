"""Scoring several methods on several data sets by one protocol. ``evaluate`` is the public door."""

import os
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..config import PRESETS, Config
from ..formats.atomic import protecting
from ..formats.guards import Limits, cause_of
from ..instruments.pictures.images import IMAGE_SUFFIXES
from ..methods import Method
from ..names import BASELINES
from ..notes import warn
from ..operators.contract import Operator, Size, require_operator
from ..runtime import devices
from . import distributed, outputs
from .cases import Case, read_truth
from .protocol import score, warm_up
from .store import Result, Store, fingerprint, source_digest


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """What all methods share.

    Attributes:
        noise_std, seed: of the Gaussian noise in the readings, which the methods are told of.
        keeps_images: whether a row also has the result, as ``"pixels"``.
    """

    noise_std: float = 0.0
    seed: int = 0
    keeps_images: bool = False


class Scorer:
    """Scores methods on cases, and takes from the store whatever the same code has done before."""

    def __init__(self, cases: Sequence[Case], protocol: Protocol, store: Store | None) -> None:
        self._cases = cases
        self._protocol = protocol
        self._store = store
        self._warm: set[str] = set()
        self._identities: dict[tuple[str, float], str] = {}

    def row(self, label: str, method: Method, case: Case) -> Result:
        """Return the row of one recovery."""
        op, image = case.load()
        config = method.config_for(op)

        def recover_and_score() -> Result:
            if label not in self._warm and method.function is None:
                warm_up(method)
                self._warm.add(label)
            return self._score(method, op, image, keep=self._protocol.keeps_images)

        if self._store is None:
            scores = recover_and_score()
        else:
            own = (method.name, config, method.device.type, method.backend, method.sigma_map)
            measured = op if op.kind else op(image)
            key = (own, self._identity(label, method, case), self._protocol, measured, image)
            scores = self._store.get(key, recover_and_score)
        return {"image": case.image, "subrate": case.subrate, **scores, "config": config}

    def _score(self, method: Method, op: Operator, image: Tensor, keep: bool) -> Result:
        noise_std = self._protocol.noise_std
        seed = self._protocol.seed
        return score(method, op, image, noise_std=noise_std, seed=seed, keep_image=keep)

    def _identity(self, label: str, method: Method, case: Case) -> str:
        """Return a digest of a user's code in a method: of its source, and of what it does.

        Weights may come from anywhere, so the first case at each subrate is recovered anew in every
        run. If that gives other pixels, or fails, nothing that is stored is used.
        """
        priors = [stage.prior for stage in getattr(method.preset, "stages", ())]
        code = [each for each in (method.function, method.denoiser, *priors) if each is not None]
        if not code:
            return ""
        if (label, case.subrate) not in self._identities:
            first = next(each for each in self._cases if each.subrate == case.subrate)
            try:
                behaviour = fingerprint(self._score(method, *first.load(), keep=True)["pixels"])
            except Exception:  # the first case's own row reports it
                behaviour = secrets.token_hex()
            self._identities[label, case.subrate] = "".join(map(source_digest, code)) + behaviour
        return self._identities[label, case.subrate]


def compare(
    methods: Mapping[str, Method],
    cases: Sequence[Case],
    protocol: Protocol,
    store: Store | None,
    tell: Callable[[str, Case, Result | Exception], None],
) -> list[Result]:
    """Return a row for each method and case. Where one fails, its row has ``"error"`` alone.

    Under ``torchrun`` the processes share the work. ``tell`` is called after each recovery.
    """
    scorer = Scorer(cases, protocol, store)

    def run(job: tuple[str, Case]) -> Result:
        label, case = job
        names = {"method": label, "dataset": case.dataset}
        try:
            row = scorer.row(label, methods[label], case)
        except Exception as error:
            tell(label, case, error)
            return {**names, "image": case.image, "subrate": case.subrate, "error": cause_of(error)}
        tell(label, case, row)
        return {**names, **row}

    return distributed.share(run, [(label, case) for label in methods for case in cases])


def evaluate(
    methods: Iterable[str] | Mapping[str, Any],
    datasets: Any,
    operators: Iterable[Operator | Callable[[Size], Operator]],
    *,
    noise_std: float = 0.0,
    seed: int = 0,
    device: str = "auto",
    output: str | Path | None = None,
    save_images: bool = False,
) -> list[dict[str, Any]]:
    """Score methods on data sets, as ``alsb evaluate`` does.

    Args:
        methods: names of presets and baselines; or a mapping from labels to such names, to
            ``Config``s, or to functions ``(y, op, size) -> image``. A function is also given
            ``noise_std`` if it has a parameter of that name.
        datasets: a folder, one of ``datasets``, or a list of images in [0, 1]; or a mapping from
            names to several of those.
        operators: one for each subrate. A function ``size -> operator`` serves images of any size.
        noise_std, seed: of Gaussian noise in the readings. All methods get the same.
        output: a folder for the tables, from which a stopped run resumes.
        save_images: whether it also gets each result, and a figure of the methods side by side.

    Returns:
        A row for each recovery: ``method``, ``dataset``, ``image``, ``subrate``, and then ``psnr``,
        ``ssim`` and ``seconds``, or else the ``error`` by which it failed.

    >>> from alsb_torch import BlockCS
    >>> ramp = torch.linspace(0, 1, 16).expand(16, 16)
    >>> rows = evaluate(["fast", "tv"], [ramp], [BlockCS.gaussian(0.5, 8)], device="cpu")
    >>> [(row["method"], row["psnr"] > 30) for row in rows]
    [('fast', True), ('tv', True)]
    """
    if save_images and output is None:
        raise ValueError("save_images needs a folder as output")
    protocol = Protocol(
        noise_std=checks.number("noise_std", noise_std),
        seed=checks.seed(seed),
        keeps_images=save_images,
    )
    where = devices.find(str(device), distributed.ranks()[1])
    if isinstance(methods, str):
        methods = [methods]
    if not isinstance(methods, Mapping):
        methods = {getattr(each, "__name__", each): each for each in methods}
    chosen = {str(label): _as_method(each, where) for label, each in methods.items()}
    if not isinstance(datasets, Mapping):
        is_folder = isinstance(datasets, str | os.PathLike)
        datasets = {Path(datasets).resolve().name if is_folder else "images": datasets}
    images = {str(name): _images(dataset) for name, dataset in datasets.items()}
    cases = _cases(images, [operators] if isinstance(operators, Operator) else list(operators))

    def warn_of_failure(label: str, case: Case, outcome: Result | Exception) -> None:
        if isinstance(outcome, Exception):
            warn(f"{label} failed on {case.image}: {cause_of(outcome)}")

    store = None if output is None else Store(Path(output, ".cache"))
    rows = compare(chosen, cases, protocol, store, tell=warn_of_failure)
    if output is not None and distributed.ranks()[0] == 0:
        noise = {"noise_std": noise_std, "seed": seed} if noise_std else {}
        given = [each for named in images.values() for each in named.values()]
        with protecting(each for each in given if isinstance(each, Path)):
            outputs.write_all(Path(output), rows, chosen, noise, cases)
    return [{key: row[key] for key in row if key not in ("pixels", "config")} for row in rows]


def _as_method(method: Any, device: torch.device) -> Method:
    """Return the method that a name, a ``Config`` or a function stands for."""
    if isinstance(method, Config):
        return Method("alsb", device, method)
    if callable(method):
        return Method.of_function(method, device)
    return Method.named(checks.choice("a method", method, (*PRESETS, *BASELINES)), device)


def _cases(images: dict[str, dict[str, Any]], operators: Sequence[Any]) -> list[Case]:
    """Return the cases of every data set's images with every operator."""
    first_image, *_ = (image for named in images.values() for image in named.values())
    cases = []
    subrates = []
    for make in operators:
        load = partial(_load, make)
        subrate = float(f"{load(first_image)[0].subrate:.2g}")
        if subrate in subrates:
            raise ValueError(f"operators must differ in their subrates, but two have {subrate:g}")
        subrates.append(subrate)
        for dataset, named in images.items():
            cases += [
                Case(dataset, name, subrate, partial(load, one)) for name, one in named.items()
            ]
    return cases


def _images(dataset: Any) -> dict[str, Any]:
    """Return a data set's images by name: as paths, or as they are given."""
    if isinstance(dataset, str | os.PathLike):
        paths = sorted(Path(dataset).iterdir())
        images = {path.name: path for path in paths if path.suffix.lower() in IMAGE_SUFFIXES}
    elif hasattr(dataset, "files") and getattr(dataset, "transform", None) is None:
        images = {path.name: path for path in dataset.files}
    else:
        images = {str(number): image for number, image in enumerate(dataset)}
    if not images:
        raise ValueError(f"datasets must hold images, but {dataset!r} has none")
    return images


def _load(make: Any, image: Any) -> tuple[Operator, Tensor]:
    """Return an image as a tensor, with its operator. Of a file that is the luma, unless joint."""
    if isinstance(image, Path):
        image = read_truth(image, Limits(), in_colour=getattr(make, "joint", False))
    image = checks.tensor("an image", image, "..., H, W").cpu()
    if image.ndim == 3 and len(image) == 1:
        image = image[0]
    op = make if isinstance(make, Operator) else make((image.shape[-2], image.shape[-1]))
    return require_operator(op), image
