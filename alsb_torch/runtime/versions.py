"""The versions that a result depends on."""

import importlib.metadata
import platform

from .. import __version__


def versions() -> dict[str, str]:
    """Return the version of Python, of this package and of its numerical libraries."""
    found = {"alsb_torch": __version__, "python": platform.python_version()}
    for name in ("torch", "numpy", "numba", "triton"):
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            found[name] = "absent"
    return found
