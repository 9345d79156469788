"""The two layers that intercept torch's calls during a simulation.

``DeviceNames`` sees Python's calls, and translates between the simulated device and the meta
device, so that torch never looks for a driver. ``Simulator`` sees the operations that those calls
come down to, backward ones too, and runs them on the CPU data.
"""

import traceback
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from . import rules
from .tensors import META, map_leaves, on_device, tensors_in, unwrap, wrap

_OWN_FOLDERS = (str(Path(torch.__file__).parent), str(Path(__file__).parent))
_FROM_PYTHON_DATA = (torch.tensor, torch.as_tensor, torch.asarray)
_COPIES = ("_to_copy", "copy_")
_WITHOUT_LAUNCH = {*rules.ALLOCATING, "_unsafe_view"}
_INDEXING = (torch.Tensor.__getitem__, torch.Tensor.__setitem__)


class DeviceNames(TorchFunctionMode):
    """Gives torch the meta device where ``device`` is named, and names ``device`` when asked."""

    def __init__(self, device):
        super().__init__()
        self.device = device
        self._properties = {
            torch.Tensor.device.__get__: device,
            torch.Tensor.is_cuda.__get__: device.type == "cuda",
            torch.Tensor.is_mps.__get__: device.type == "mps",
            torch.Tensor.is_meta.__get__: False,
        }

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in self._properties and on_device(args[0]):
            return self._properties[function]
        kwargs = dict(kwargs or {})
        if function is torch.device:
            return function(*args, **kwargs)
        if function is torch.Tensor.cuda:
            index = args[1] if len(args) > 1 else kwargs.get("device", "cuda")
            function, args, kwargs = torch.Tensor.to, args[:1], {"device": index}
        if function is torch.Tensor.to and len(args) > 1:
            args = (args[0], self._rename(args[1]), *args[2:])
        if "device" in kwargs:
            kwargs["device"] = self._rename(kwargs["device"])

        # Python data that is sent straight to the meta device loses its values, so in these three
        # cases it becomes a CPU tensor first.
        if function is torch.Tensor.new_tensor and on_device(args[0]):
            kwargs = {"dtype": args[0].dtype, "device": META, **kwargs}
            function, args = torch.tensor, args[1:]
        if function in _FROM_PYTHON_DATA and kwargs.get("device") == META:
            del kwargs["device"]
            return _upload_new(function(*args, **kwargs), kwargs.get("requires_grad"))
        if function in _INDEXING and on_device(args[0]):
            args = (args[0], _lists_as_tensors(args[1]), *args[2:])
        return function(*args, **kwargs)

    def _rename(self, name):
        """Return the meta device for any spelling of the simulated one, and refuse other GPUs."""
        if isinstance(name, int):
            name = f"cuda:{name}"
        if not isinstance(name, str | torch.device):
            return name
        device = torch.device(name)
        if device.type != self.device.type:
            return device
        if (device.index or 0) != self.device.index:
            raise rules.DeviceError(f"the data is on {self.device}, but {device} was asked for")
        return META


def _upload_new(tensor, requires_grad):
    """Return a new tensor on the device, as a leaf if it was made with ``requires_grad``."""
    if requires_grad:
        return tensor.detach().to(META).requires_grad_()
    return tensor.to(META)


def _lists_as_tensors(index):
    """Return an index such as ``[:, [0, 2]]`` with CPU tensors in place of its lists."""
    if isinstance(index, tuple):
        return tuple(map(_lists_as_tensors, index))
    if isinstance(index, list):
        return torch.tensor(index) if index else torch.zeros(0, dtype=torch.long)
    return index


class Simulator(TorchDispatchMode):
    """Runs the operations on one simulated device, and lists them and the host's part.

    Attributes:
        launches: each operation on the device that is no view and no bare allocation.
        bytes_moved: the sizes of all their inputs and outputs.
        host_work: the name of each operation on the CPU, and the size of its largest tensor.
        waits: each operation for whose result the host had to wait, with its file and line.
        uploads: each copy from the host, likewise.
    """

    def __init__(self, device):
        super().__init__()
        self.device = device
        self.launches = []
        self.bytes_moved = 0
        self.host_work = []
        self.waits = []
        self.uploads = []
        self._marks = []

    def count_launch(self, name, *arguments):
        """Count one launch, which moves every tensor among these arguments."""
        self.launches.append(name)
        self.bytes_moved += sum(unwrap(tensor).nbytes for tensor in tensors_in(*arguments))

    def mark(self, progress=None):
        """Note how much traffic there has been. As a recovery's callback, it marks iterations."""
        self._marks.append((len(self.waits), len(self.uploads)))

    def between_marks(self):
        """Return the waits and the uploads after the first mark and before the last."""
        assert len(self._marks) > 1, "there is nothing between fewer than two marks"
        first_wait, first_upload = self._marks[0]
        last_wait, last_upload = self._marks[-1]
        return self.waits[first_wait:last_wait] + self.uploads[first_upload:last_upload]

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        inputs = [tensor for tensor in tensors_in(*args, *kwargs.values()) if on_device(tensor)]
        target = kwargs.get("device")
        if not inputs and target != META:
            return self._run_on_host(operation, args, kwargs)
        if target not in (None, META):  # such as cpu(), or zeros_like(x, device="cpu")
            if rules.name_of(operation) == "_to_copy":
                self.waits.append(_describe(operation))
            return operation(*unwrap(args), **kwargs)

        if rules.name_of(operation) not in _COPIES:
            rules.require_one_device(operation, args, kwargs)
        if self.device.type == "cuda":
            rules.require_determinism(operation, args)
        if rules.makes_host_wait(operation, args, kwargs):
            self.waits.append(_describe(operation))
        if rules.uploads(operation, args):
            self.uploads.append(_describe(operation))
        result = self._run(operation, args, kwargs)
        if self.device.type == "mps":
            rules.require_no_float64(operation, result)
        if _does_work(operation):
            self.count_launch(rules.name_of(operation), *args, *kwargs.values(), result)
        return result

    def _run_on_host(self, operation, args, kwargs):
        result = operation(*args, **kwargs)
        if _does_work(operation):
            largest = max((tensor.numel() for tensor in tensors_in(*args, result)), default=0)
            self.host_work.append((rules.name_of(operation), largest))
        return result

    def _run(self, operation, args, kwargs):
        """Return the operation's result on the CPU data, as tensors on the device."""
        host_kwargs = unwrap(kwargs)
        if "device" in host_kwargs:
            host_kwargs["device"] = torch.device("cpu")
        result = operation(*unwrap(args), **host_kwargs)
        rules.poison_if_uninitialised(operation, result)
        if not operation._schema.is_mutable:
            return wrap(result)

        # An operation in place returns the very tensors that it was given.
        given = {id(unwrap(tensor)): tensor for tensor in tensors_in(*args, *kwargs.values())}
        for tensor in filter(on_device, given.values()):
            tensor.follow_host()
        return map_leaves(lambda leaf: given.get(id(leaf), wrap(leaf)), result)


def _does_work(operation):
    return not operation.is_view and rules.name_of(operation) not in _WITHOUT_LAUNCH


def _describe(operation):
    """Return the operation's name, and the innermost line outside torch that led to it."""
    for frame, line in traceback.walk_stack(None):
        file = frame.f_code.co_filename
        if not file.startswith(_OWN_FOLDERS):
            return f"{rules.name_of(operation)} at {file}:{line}"
    return rules.name_of(operation)
