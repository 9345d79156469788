"""Where the time of a recovery goes, step by step."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

from common import Bench
from timing import recovery_job

from alsb_torch.evaluation.tables import markdown
from alsb_torch.kernels.choice import Backend
from alsb_torch.operators.blocks.projection import BlockProjection
from alsb_torch.priors.dictionary import DictionaryPrior
from alsb_torch.priors.groups import GroupPrior
from alsb_torch.runtime import devices
from alsb_torch.solvers.loops import SplitBregman

PRESETS = ("fast", "balanced", "best")
# Each step is timed by wrapping the method that does it: its class, and its name.
STEPS = {
    "preparing the readings": (BlockProjection, "__init__"),
    "linear start": (BlockProjection, "start"),
    "u steps": (SplitBregman, "_u_step"),
    "coding, averaging and K-SVD": (DictionaryPrior, "__call__"),
    "group prior": (GroupPrior, "__call__"),
    "of which matching": (Backend, "match"),
}


def profile(bench: Bench) -> str:
    """Return a table of the milliseconds that each preset spends in each step, for Barbara."""
    seconds = {preset: _seconds_by_step(preset, bench) for preset in PRESETS}
    rows = [["step", *PRESETS]]
    for step in [*STEPS, "all"]:
        cells = [f"{1000 * seconds[preset][step]:.0f}" for preset in PRESETS]
        rows.append([step, *cells])
    return markdown(rows)


def _seconds_by_step(preset: str, bench: Bench) -> dict[str, float]:
    """Return the total time of each of ``STEPS`` in one warm recovery, and that of ``"all"``."""
    seconds = dict.fromkeys(STEPS, 0.0)

    def timed(step: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            began = devices.clock(bench.device)
            result = method(*arguments, **options)
            seconds[step] += devices.clock(bench.device) - began
            return result

        return call

    job = recovery_job(preset, bench.images["Barbara"], bench.device)
    job()  # loads or compiles the kernels
    with contextlib.ExitStack() as patches:
        for step, (owner, name) in STEPS.items():
            wrapper = timed(step, getattr(owner, name))
            patches.enter_context(mock.patch.object(owner, name, wrapper))
        outcome = job()
    return seconds | {"all": outcome.seconds}
