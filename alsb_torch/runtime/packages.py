"""Saying how to get a package that a feature needs. This module does not import torch."""

import importlib.util

# The name under which each package is imported, and the one under which pip knows it.
_PROJECTS = {
    "defusedxml": "defusedxml",
    "finufft": "finufft",
    "h5py": "h5py",
    "imagecodecs": "imagecodecs",
    "ismrmrd": "ismrmrd",
    "matplotlib": "matplotlib",
    "numpy": "numpy",
    "openpyxl": "openpyxl",
    "PIL": "pillow",
    "pywt": "PyWavelets",
    "scipy": "scipy",
    "tifffile": "tifffile",
    "torch": "torch",
    "torchvision": "torchvision",
    "tqdm": "tqdm",
}


def is_installed(module: str) -> bool:
    """Tell whether a package is there, without importing it."""
    return importlib.util.find_spec(module) is not None


def missing(error: BaseException) -> str | None:
    """Return advice on what to install, or None unless a missing package caused this error."""
    module = _module_blamed_by(error)
    if module not in _PROJECTS or is_installed(module):
        return None
    project = _PROJECTS[module]
    return f"this needs the package {project}: pip install {project}"


def _module_blamed_by(error: BaseException) -> str:
    """Return the top-level module that an error says it could not import, or an empty string."""
    if isinstance(error, ImportError) and error.name:
        return error.name.partition(".")[0]
    if "requires the 'imagecodecs' package" in str(error):  # as tifffile says it
        return "imagecodecs"
    return ""
