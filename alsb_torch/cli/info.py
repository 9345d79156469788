"""Show the versions, devices and back ends, and check each back end."""

import argparse
import platform
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """This command has no arguments."""


def run(args: argparse.Namespace) -> int:
    """Print the report on every device. Return 1 if a self-check fails, and else 0."""
    from ..runtime import devices

    available = devices.available()
    status = report(available)
    if all(device.type != "cuda" for device in available):
        print("\ncuda: not available, so the triton back end is not checked")
    return status


def report(devices: Sequence["torch.device"]) -> int:
    """Print the versions, the devices and the self-checks. Return 1 if one fails, and else 0."""
    from ..evaluation.tables import markdown
    from ..kernels import choice
    from ..runtime.versions import versions

    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    rows = [["device", "kernel", "self-check"]]
    status = 0
    for device in devices:
        faults = _run_self_checks(device)
        line = f"{device}: {_describe(device)}; back end {choice.default(device).name}"
        if any(faults.values()):
            line += ", self-check failed"
            status = 1
        elif faults:
            line += ", self-check passed"
        print(line)
        for kernel, fault in faults.items():
            verdict = f"failed ({fault})" if fault else "passed"
            rows.append([str(device), kernel, verdict])
    print(f"\n{markdown(rows)}", end="")
    return status


def _run_self_checks(device: "torch.device") -> dict[str, str | None]:
    """Return, for each kernel of the device's back end, why its self-check fails, or None.

    If the back end cannot be imported, every self-check fails for that reason.
    """
    from ..kernels import choice
    from ..kernels.self_checks import USUAL_SIZES

    backend = choice.default(device)
    faults: dict[str, str | None] = {}
    for kernel, sizes in USUAL_SIZES.items():
        try:
            if backend.has(kernel):
                choice.self_check(backend, device, kernel, *sizes)
                faults[kernel] = None
        except Exception as error:
            faults[kernel] = choice.quote(error) or type(error).__name__
    return faults


def _describe(device: "torch.device") -> str:
    """Return what a bug report should say of a device's hardware."""
    import torch

    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        name = torch.cuda.get_device_name(device)
        return f"{name}, compute capability {major}.{minor}, CUDA {torch.version.cuda}"
    if device.type == "cpu":
        return f"{platform.system()} {platform.machine()}, {torch.get_num_threads()} threads"
    return "Apple GPU"
