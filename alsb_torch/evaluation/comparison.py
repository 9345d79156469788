"""Scoring several methods on several data sets by one protocol. ``evaluate`` is the public door."""

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..config import PRESETS, Config
from ..formats.atomic import protecting
from ..formats.guards import cause_of
from ..methods import Method
from ..names import BASELINES
from ..notes import warn
from ..runtime import devices
from . import distributed, given, outputs
from .cases import Case, at_noise_levels
from .protocol import CONDITIONS, ROW_KEYS, measure, score, warm_up
from .store import Result, Store, fingerprint, source_digest

Metric = Callable[[Tensor, Tensor], Any]  # a result and the truth to one number


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """What all methods share.

    Attributes:
        seed: of the Gaussian noise in the readings, whose level the methods are told.
        keeps_images: whether a row also has the result, as ``"pixels"``.
        metrics: the user's own scores, by name.
    """

    seed: int = 0
    keeps_images: bool = False
    metrics: Mapping[str, Metric] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, metric in self.metrics.items():
            if name in ROW_KEYS or not callable(metric):
                raise ValueError(
                    f"a metric must be a function (result, truth), with a name of its own; got "
                    f"{name!r}: {metric!r}"
                )


class Scorer:
    """Scores methods on cases, and takes from the store whatever the same code has done before."""

    def __init__(self, cases: Sequence[Case], protocol: Protocol, store: Store | None) -> None:
        self._cases = cases
        self._protocol = protocol
        self._store = store
        self._warm: set[str] = set()
        self._identities: dict[tuple[str, float], str] = {}

    def scores(self, label: str, method: Method, case: Case) -> Result:
        """Return the scores of one recovery. The user's own metrics are never stored."""
        protocol = self._protocol
        sampler, image = case.load()
        op, y = measure(sampler, image, case.noise_std, protocol.seed)
        config = method.config_for(op)
        keeps = protocol.keeps_images or bool(protocol.metrics)

        def recover_and_score() -> Result:
            if label not in self._warm and method.function is None:
                warm_up(method)
                self._warm.add(label)
            return score(method, y, op, image, noise_std=case.noise_std, keep_image=keeps)

        if self._store is None:
            scores = recover_and_score()
        else:
            own = (method.name, config, method.device.type, method.backend, method.sigma_map)
            measured = (op if op.kind else None, y, case.noise_std)
            key = (own, self._identity(label, method, case), keeps, measured, image)
            scores = self._store.get(key, recover_and_score)
        for name, metric in protocol.metrics.items():
            truth = image.abs() if image.is_complex() else image.clone()
            scores[name] = float(metric(torch.tensor(scores["pixels"]), truth.float()))
        if not protocol.keeps_images:
            scores.pop("pixels", None)
        return {**scores, "config": config}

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
                sampler, image = first.load()
                op, y = measure(sampler, image, first.noise_std, self._protocol.seed)
                scores = score(method, y, op, image, noise_std=first.noise_std, keep_image=True)
                behaviour = fingerprint(scores["pixels"])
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
    varying = [key for key in CONDITIONS if len({getattr(case, key) for case in cases}) > 1]

    def run(job: tuple[str, Case]) -> Result:
        label, case = job
        keys = ("dataset", *varying, "image", "subrate")
        names = {"method": label, **{key: getattr(case, key) for key in keys}}
        try:
            row = names | scorer.scores(label, methods[label], case)
        except Exception as error:
            tell(label, case, error)
            return {**names, "error": cause_of(error)}
        tell(label, case, row)
        return row

    return distributed.share(run, [(label, case) for label in methods for case in cases])


def evaluate(
    methods: Iterable[str] | Mapping[str, Any],
    datasets: Any,
    operators: Any,
    *,
    noise_std: float | Iterable[float] = 0.0,
    metrics: Mapping[str, Metric] | None = None,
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
        datasets: a folder, one of ``datasets``, or a list of images in [0, 1] or of 8 or 16 bits;
            or a mapping from names to several of those.
        operators: a list, or a mapping from labels to one or several. A function
            ``size -> operator`` serves images of any size, and
            ``partial(AdaptiveCS.acquire, subrate=...)`` samples adaptively.
        noise_std, seed: of Gaussian noise in the readings, at one level or several. All methods
            get the same.
        metrics: further scores by name, each a function ``(result, truth) -> number``.
        output: a folder for the tables, from which a stopped run resumes.
        save_images: whether it also gets each result, and a figure of the methods side by side.

    Returns:
        A row for each recovery: ``method``, ``dataset``, ``image``, ``subrate``, ``operator`` and
        ``noise_std`` if those vary, and then ``psnr``, ``ssim``, ``seconds`` and the ``metrics``,
        or else the ``error`` by which it failed.

    >>> from alsb_torch import BlockCS
    >>> ramp = torch.linspace(0, 1, 16).expand(16, 16)
    >>> rows = evaluate(["fast", "tv"], [ramp], [BlockCS.gaussian(0.5, 8)], device="cpu")
    >>> [(row["method"], row["psnr"] > 30) for row in rows]
    [('fast', True), ('tv', True)]
    """
    if save_images and output is None:
        raise ValueError("save_images needs a folder as output")
    protocol = Protocol(
        seed=checks.seed(seed), keeps_images=save_images, metrics=dict(metrics or {})
    )
    stated: Any = noise_std
    is_sweep = isinstance(stated, Iterable) and getattr(stated, "ndim", 1) > 0
    levels = [checks.number("noise_std", level) for level in (stated if is_sweep else [stated])]
    where = devices.find(str(device), distributed.ranks()[1])
    if isinstance(methods, str):
        methods = [methods]
    if not isinstance(methods, Mapping):
        methods = {getattr(each, "__name__", each): each for each in methods}
    chosen = {str(label): _as_method(each, where) for label, each in methods.items()}
    images = given.images_of(datasets)
    cases = at_noise_levels(given.cases_of(images, operators), levels)

    def warn_of_trouble(label: str, case: Case, outcome: Result | Exception) -> None:
        if isinstance(outcome, Exception):
            warn(f"{label} failed on {case.image}: {cause_of(outcome)}")
        elif "warning" in outcome:
            warn(f"{label} on {case.image}: {outcome['warning']}")

    store = None if output is None else Store(Path(output, ".cache"))
    rows = compare(chosen, cases, protocol, store, tell=warn_of_trouble)
    if output is not None and distributed.ranks()[0] == 0:
        shared = {"protocol": ",".join(dict.fromkeys(case.operator for case in cases))}
        files = [each for named in images.values() for each in named.values()]
        with protecting(each for each in files if isinstance(each, Path)):
            outputs.write_all(
                Path(output), rows, chosen, shared | outputs.noise(levels, seed), cases
            )
    return [{key: row[key] for key in row if key not in ("pixels", "config")} for row in rows]


def _as_method(method: Any, device: torch.device) -> Method:
    """Return the method that a name, a ``Config`` or a function stands for."""
    if isinstance(method, Config):
        return Method("alsb", device, method)
    if callable(method):
        return Method.of_function(method, device)
    return Method.named(checks.choice("a method", method, (*PRESETS, *BASELINES)), device)
