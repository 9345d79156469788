"""Finding the device that a user asked for, and timing work on it."""

import time

import torch

from ..notes import warn


def available() -> list[torch.device]:
    """List this machine's devices: each CUDA device, then MPS, and the CPU last."""
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    devices = [torch.device("cuda", index) for index in range(gpus)]
    if torch.backends.mps.is_available():
        devices.append(torch.device("mps"))
    devices.append(torch.device("cpu"))
    return devices


def find(name: str, local_rank: int = 0) -> torch.device:
    """Return the named device, or the CPU with a warning if it is not there.

    Args:
        name: such as ``"cpu"``, ``"cuda"`` or ``"cuda:1"``. ``"auto"`` is CUDA if there is one,
            and else the CPU; it is never MPS, on which nothing has been checked.
        local_rank: this process's number on its machine. If the name fits several devices, the
            processes take them in turn.
    """
    devices = available()
    if name == "auto":
        name = "cuda" if devices[0].type == "cuda" else "cpu"
    device_type, _, index = name.partition(":")
    fitting = [device for device in devices if device.type == device_type]
    if index:
        fitting = [device for device in fitting if device.index == int(index)]
    if not fitting:
        warn(f"device {name} is not available; running on the CPU")
        return torch.device("cpu")
    return fitting[local_rank % len(fitting)]


def clock(device: torch.device) -> float:
    """Wait for the device to finish its work, and return ``time.perf_counter()``, in seconds."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()
    return time.perf_counter()
