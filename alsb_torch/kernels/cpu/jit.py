"""Compiling functions with Numba: three decorators.

A :class:`Kernel` is called from Python. A :func:`routine` or a :func:`helper` is called only from
compiled code. None of them allocates memory or checks an index: Python makes every array, with
the padding that the kernel's docstring asks for.
"""

import functools
import inspect
import logging
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from ...runtime.collection import no_collection
from .. import BuildError, source_digest

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise BuildError("NUMBA_DISABLE_JIT is set, and these kernels cannot run as Python")

# Division by zero does not raise. The one liberty with rounding is to fuse a multiply and an add.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

# A private option of Numba's, which switches off its runtime. A kernel then does not count the
# references to its arrays, with atomic updates over which the threads compete. That earns about
# 15 % of the time to compile, and up to 15 % of a warm recovery's on two threads. If Numba
# objects to it, a kernel is compiled without it, and gives the same results.
_WITHOUT_RUNTIME: dict[str, Any] = {"_nrt": False}


class Kernel:
    """A compiled function that Python calls, and that releases the GIL while it runs.

    It takes C-contiguous arrays, numbers, and tuples of these. It is compiled when first called
    with arguments of new types, and kept on disk: in the package's folder, or else in the user's
    cache. If it cannot be compiled, the call raises a ``BuildError``.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        # Numba notices edits only to the kernel's own file. With the digest in the name under
        # which it is kept, an edit to a helper in another file leaves no stale kernel either.
        function.__qualname__ += f"_{source_digest()}"
        self._function = function
        self._parameters = list(inspect.signature(function).parameters)
        self._entries: dict[object, Callable[..., None]] = {}  # the builds, by _type_key

    def __call__(self, **arguments: Any) -> None:
        """Run the kernel. All arguments go by name."""
        self.bind(**arguments)()

    def bind(self, **arguments: Any) -> Callable[[], None]:
        """Return the call with these arguments, compiled and ready to be made.

        A thread that makes it holds the GIL only for an instant.
        """
        values = tuple(arguments[name] for name in self._parameters)
        key = _type_key(values)
        if key not in self._entries:
            try:
                with no_collection():
                    self._entries[key] = self._compile(values)
            except Exception as error:
                raise BuildError(f"{type(error).__name__}: {error}") from error
        return functools.partial(self._entries[key], *values)

    def _compile(self, values: tuple[Any, ...]) -> Callable[..., None]:
        """Return the build for such arguments: without Numba's runtime (NRT), if Numba agrees."""
        signature = tuple(numba.typeof(value) for value in values)
        try:
            return self._dispatcher.compile(signature)
        except Exception as error:
            if "nrt" not in str(error).lower():
                raise
        self._dispatcher = self._make_dispatcher()
        return self._dispatcher.compile(signature)

    @functools.cached_property
    def _dispatcher(self) -> Any:
        """Numba's object that compiles the function, or loads it from the disk."""
        return self._make_dispatcher(**_WITHOUT_RUNTIME)

    def _make_dispatcher(self, **options: Any) -> Any:
        """Wrap the function for Numba, with a cache on disk if there can be one."""
        options = {"nogil": True, **_ARITHMETIC, **options}
        try:
            return numba.njit(cache=True, **options)(self._function)
        except RuntimeError:  # no folder is writable
            return numba.njit(**options)(self._function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let compiled code call a small function, which is inlined into each caller.

    Its code is optimised again at each level of callers, so nested helpers are slow to compile.
    """
    return register_jitable(forceinline=True, **_ARITHMETIC)(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let compiled code call a function that does enough work to be worth a real call."""
    return register_jitable(forceinline=False, **_ARITHMETIC)(function)


def _type_key(value: Any) -> object:
    """Return a key that is equal for arguments of one Numba type, and quicker to find than it."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("a kernel takes only contiguous arrays")
        return value.dtype, value.ndim
    if isinstance(value, tuple):
        return tuple(map(_type_key, value))
    return type(value)


class _CompileNotice(event.Listener):
    """Explains the pause, once, when one of our kernels is not on the disk and must be compiled."""

    is_given = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("alsb_torch.") and not self.is_given:
            self.is_given = True
            logging.getLogger(__name__).warning("compiling the CPU kernels for their first use")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
