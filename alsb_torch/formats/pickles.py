"""What a pickle from ``torch.save`` would allocate, found without running any of its calls.

``torch.load(weights_only=True)`` keeps a file from running code, but believes every size that the
file states. So the pickle is first loaded here with a placeholder for every class and function
that it names, and the arguments of its calls are checked.
"""

import io
import math
import pickle
import pickletools
import warnings
from typing import IO, Any, NamedTuple

from .guards import ShapeCheck, decoding, require

# The first arguments of each are a storage, an offset into it, a shape and the strides.
_TENSOR_BUILDERS = (
    "_rebuild_tensor",
    "_rebuild_tensor_v2",
    "_rebuild_tensor_v3",
    "_rebuild_qtensor",
)
# Classes with these endings allocate a size that they are called with.
_ALLOCATORS = ("Tensor", "Storage", "bytearray")


class Storage(NamedTuple):
    """The ``length`` numbers behind one or more tensors, which the file keeps under ``key``."""

    key: str
    length: int


class _Placeholder:
    """Stands for any class or function. It adds its calls to ``calls``, and keeps nothing else."""

    calls: list[tuple[Any, tuple[Any, ...]]]

    def __new__(cls, *arguments: Any) -> "_Placeholder":
        cls.calls.append((cls, arguments))
        return super().__new__(cls)

    def append(self, *content: Any) -> None:
        """Take what a list, a dict or an object is given, and drop it."""

    __setitem__ = __setstate__ = append


class _DryRun(pickle.Unpickler):
    """Loads a pickle without importing anything, and records its calls and its storages."""

    def __init__(self, content: bytes) -> None:
        super().__init__(io.BytesIO(content), encoding="latin-1")  # for Python 2's strings
        self.calls: list[tuple[Any, tuple[Any, ...]]] = []
        self.storages: set[Storage] = set()

    def find_class(self, module: str, name: str) -> type:
        return type(name, (_Placeholder,), {"calls": self.calls})

    def persistent_load(self, identifier: Any) -> Any:
        """Take ``("storage", type, key, device, length)``, or an older ``("module", class)``."""
        if identifier[0] != "storage":
            return identifier[1]
        storage = Storage(key=str(identifier[2]), length=int(identifier[4]))
        self.storages.add(storage)
        return storage


def _check_tensor(arguments: tuple[Any, ...], check: ShapeCheck) -> None:
    """Check that a tensor lies within its storage, or torch would add uninitialised memory."""
    require(len(arguments) >= 4)
    storage, offset, shape, strides = arguments[:4]
    require(isinstance(storage, Storage))
    require(isinstance(shape, tuple) and isinstance(strides, tuple) and len(shape) == len(strides))
    require(all(isinstance(number, int) and number >= 0 for number in (offset, *shape, *strides)))
    count = math.prod(shape)
    span = sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))
    require(count == 0 or offset + span < storage.length)
    if count > storage.length:  # a stride of 0 repeats one number without end
        check(shape)


def _check_call(function: Any, arguments: tuple[Any, ...], check: ShapeCheck) -> None:
    """Check the sizes in a call that the pickle would make."""
    # A tensor with attributes is built by (function, its class, arguments, its attributes).
    while function.__name__ == "_rebuild_from_type_v2":
        require(len(arguments) >= 3)
        function, _, arguments = arguments[:3]
        require(isinstance(function, type) and isinstance(arguments, tuple))
    if function.__name__ in _TENSOR_BUILDERS:
        _check_tensor(arguments, check)
    elif function.__name__.endswith(_ALLOCATORS):  # torch.save never gives these a size
        require(not any(isinstance(argument, int) for argument in arguments))


def _next_pickle(stream: IO[bytes]) -> bytes:
    """Read one pickle, and check the lengths and indices for which an unpickler would allocate."""
    start = stream.tell()
    with decoding():
        opcodes: list[Any] = list(pickletools.genops(stream))
    size = stream.tell() - start
    for opcode, argument, _ in opcodes:
        require(not opcode.name.endswith("PUT") or argument < size)
        if opcode.name == "PROTO" and argument in (4, 5):
            raise ValueError(
                f"torch cannot load pickle_protocol={argument} safely; save it with the default"
            )
    stream.seek(start)
    return stream.read(size)


def dry_run(stream: IO[bytes], check: ShapeCheck) -> tuple[Any, set[Storage]]:
    """Check one pickle's tensors. Return its content in placeholders, and the storages it names."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about escapes in a damaged string
        unpickler = _DryRun(_next_pickle(stream))
        with decoding():
            content = unpickler.load()
    for function, arguments in unpickler.calls:
        _check_call(function, arguments, check)
    return content, unpickler.storages
