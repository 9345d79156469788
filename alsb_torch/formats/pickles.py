"""What a pickle from ``torch.save`` would allocate, found from its opcodes without running it.

``torch.load(weights_only=True)`` keeps a file from running code, but believes every size that the
file states. So the pickle's stack machine is first followed here, with only its numbers, strings,
tuples, global names and storages. None stands for every other value.
"""

import math
import pickletools
import warnings
from dataclasses import dataclass
from typing import IO, Any

from .guards import ShapeCheck, decoding

DAMAGED = "the PyTorch file is damaged or truncated"

# The first arguments of each are a storage, an offset into it, a shape and the strides.
_TENSOR_BUILDERS = (
    "_rebuild_tensor",
    "_rebuild_tensor_v2",
    "_rebuild_tensor_v3",
    "_rebuild_qtensor",
)
# Classes with these endings allocate a size that they are called with.
_ALLOCATORS = ("Tensor", "Storage", "bytearray")
_TUPLE_OPCODES = ("EMPTY_TUPLE", "TUPLE", "TUPLE1", "TUPLE2", "TUPLE3")
_CALL_OPCODES = ("REDUCE", "NEWOBJ")


@dataclass(frozen=True)
class _Global:
    """A function or class that the pickle names, without its module."""

    name: str


@dataclass(frozen=True)
class Storage:
    """The ``length`` numbers behind one or more tensors, which the file keeps under ``key``."""

    key: str
    length: int


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError(DAMAGED)


def _opcodes(stream: IO[bytes]) -> list[tuple[pickletools.OpcodeInfo, Any]]:
    """Read one pickle, as its opcodes with their arguments."""
    with decoding(DAMAGED), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about escapes in a damaged string
        return [(opcode, argument) for opcode, argument, _ in pickletools.genops(stream)]


def _check_tensor(arguments: tuple[Any, ...], check: ShapeCheck) -> None:
    """Check that a tensor lies within its storage, or torch would add uninitialised memory."""
    _require(len(arguments) >= 4)
    storage, offset, shape, strides = arguments[:4]
    _require(isinstance(storage, Storage))
    _require(isinstance(shape, tuple) and isinstance(strides, tuple) and len(shape) == len(strides))
    _require(all(isinstance(number, int) and number >= 0 for number in (offset, *shape, *strides)))
    count = math.prod(shape)
    span = sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))
    _require(count == 0 or offset + span < storage.length)
    if count > storage.length:  # a stride of 0 repeats one number without end
        check(shape)


def _check_call(function: Any, arguments: Any, check: ShapeCheck) -> None:
    """Check the sizes in a call that the pickle would make."""
    # A tensor with attributes is built by (function, its class, arguments, its attributes).
    while function == _Global("_rebuild_from_type_v2"):
        _require(isinstance(arguments, tuple) and len(arguments) >= 3)
        function, _, arguments = arguments[:3]
    _require(isinstance(function, _Global) and isinstance(arguments, tuple))
    if function.name in _TENSOR_BUILDERS:
        _check_tensor(arguments, check)
    elif function.name.endswith(_ALLOCATORS):  # torch.save never gives these a size
        _require(not any(isinstance(argument, int) for argument in arguments))


def _persistent_value(identifier: Any) -> Any:
    """Return what a persistent ID stands for.

    It is ``("storage", type, key, device, length)``, or in the older format also
    ``("module", class, ...)`` for a model's class.
    """
    _require(isinstance(identifier, tuple) and len(identifier) >= 2)
    if identifier[0] != "storage":
        return identifier[1]
    _require(len(identifier) >= 5)
    _, _, key, _, length = identifier[:5]
    _require(isinstance(key, str | int) and isinstance(length, int))
    return Storage(str(key), length)


def _pop_operands(opcode: pickletools.OpcodeInfo, stack: list[Any], marks: list[int]) -> list[Any]:
    """Remove from the stack what an opcode takes: a fixed number of values, or all since a mark."""
    expected = opcode.stack_before
    if pickletools.markobject in expected:
        _require(bool(marks))
        start = marks.pop() - expected.index(pickletools.markobject)
    else:
        start = len(stack) - len(expected)
    _require(start >= 0)
    operands = stack[start:]
    del stack[start:]
    return operands


def storages(stream: IO[bytes], check: ShapeCheck) -> set[Storage]:
    """Pass over one pickle, check its tensors' sizes, and return the storages that it names."""
    stack: list[Any] = []
    marks: list[int] = []  # the stack's height at each open mark
    memo: dict[int, Any] = {}
    found = set()
    for opcode, argument in _opcodes(stream):
        if opcode.name == "PROTO" and argument in (4, 5):
            raise ValueError(
                f"torch cannot load pickle_protocol={argument} safely; save it with the default"
            )
        if opcode.name == "MARK":
            marks.append(len(stack))
            continue
        if opcode.name.endswith("PUT"):
            _require(bool(stack))
            memo[argument] = stack[-1]
            continue

        operands = _pop_operands(opcode, stack, marks)
        result = argument
        if opcode.name.endswith("GET"):
            _require(argument in memo)
            result = memo[argument]
        elif opcode.name in _TUPLE_OPCODES:
            result = tuple(operands)
        elif opcode.name == "GLOBAL":  # its argument is "module name"
            result = _Global(argument.rpartition(" ")[2])
        elif opcode.name in _CALL_OPCODES:
            function, arguments = operands
            _check_call(function, arguments, check)
        elif opcode.name == "BINPERSID":
            result = _persistent_value(operands[0])
            if isinstance(result, Storage):
                found.add(result)
        stack.extend([result] * len(opcode.stack_after))
    return found


def strings(stream: IO[bytes]) -> set[str]:
    """Pass over one pickle, and return the strings in it."""
    return {argument for _, argument in _opcodes(stream) if isinstance(argument, str)}
