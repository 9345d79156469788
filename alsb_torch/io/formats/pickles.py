"""What a pickle from ``torch.save`` would allocate, found from its opcodes without running it.

``weights_only`` keeps a file from running code, but believes every size that the file states.
"""

import math
import pickletools
import warnings
from dataclasses import dataclass
from typing import IO, Any

from ..guards import ShapeCheck

_DAMAGED = "the PyTorch file is damaged or truncated"
_TENSORS = ("_rebuild_tensor", "_rebuild_tensor_v2", "_rebuild_tensor_v3", "_rebuild_qtensor")
_TUPLES = ("EMPTY_TUPLE", "TUPLE", "TUPLE1", "TUPLE2", "TUPLE3")
_CALLS = ("REDUCE", "NEWOBJ")


@dataclass(frozen=True)
class _Global:
    name: str


@dataclass(frozen=True)
class Storage:
    """The numbers behind one or more tensors."""

    key: str
    length: int


def _check_call(function: Any, arguments: Any, check: ShapeCheck) -> None:
    if not isinstance(function, _Global) or not isinstance(arguments, tuple):
        raise ValueError(_DAMAGED)
    name = function.name
    if name == "_rebuild_from_type_v2":
        _check_call(arguments[0], arguments[2], check)
    elif name in _TENSORS:
        storage, offset, shape, strides = arguments[:4]
        if not all(isinstance(n, int) and n >= 0 for n in (offset, *shape, *strides)):
            raise ValueError(_DAMAGED)
        last = offset + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=False))
        if math.prod(shape) and last >= storage.length:  # torch would add uninitialised memory
            raise ValueError(_DAMAGED)
        if math.prod(shape) > storage.length:  # a stride of 0 repeats one number without end
            check(shape)
    elif name.endswith(("Tensor", "Storage", "bytearray")) and any(
        isinstance(argument, int) for argument in arguments
    ):
        raise ValueError(_DAMAGED)  # these take a size to allocate, which torch.save never writes


def storages(stream: IO[bytes], check: ShapeCheck) -> set[Storage]:
    """Pass over one pickle, check its tensors' sizes, and return the storages that it names."""
    stack: list[Any] = []  # numbers, strings, tuples and names; None stands for all else
    marks: list[int] = []
    memo, found = {}, set()
    for opcode, argument, _ in _opcodes(stream):
        name, before = opcode.name, opcode.stack_before
        if name == "PROTO" and argument in (4, 5):
            raise ValueError(
                f"torch cannot load pickle_protocol={argument} safely; save it with the default"
            )
        if name == "MARK":
            marks.append(len(stack))
            continue
        if name.endswith("PUT"):
            memo[argument] = stack[-1]
            continue
        start = len(stack) - len(before)
        if pickletools.markobject in before:
            start = marks.pop() - before.index(pickletools.markobject)
        taken, stack[start:] = stack[start:], []
        result: Any = argument
        if name.endswith("GET"):
            result = memo[argument]
        elif name in _TUPLES:
            result = tuple(taken)
        elif name == "GLOBAL":
            result = _Global(argument.rpartition(" ")[2])
        elif name in _CALLS:
            _check_call(taken[0], taken[1], check)
        elif name == "BINPERSID" and taken[0][0] == "storage":
            found.add(result := Storage(str(taken[0][2]), int(taken[0][4])))
        elif name == "BINPERSID":  # the older format names a model's class in this way
            result = taken[0][1]
        stack += [result] * len(opcode.stack_after)
    return found


def strings(stream: IO[bytes]) -> set[str]:
    """Pass over one pickle, and return the strings in it."""
    return {argument for _, argument, _ in _opcodes(stream) if isinstance(argument, str)}


def _opcodes(stream: IO[bytes]) -> list[tuple[pickletools.OpcodeInfo, Any, Any]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about escapes in a damaged string
            return list(pickletools.genops(stream))
    except ValueError as error:
        raise ValueError(_DAMAGED) from error
