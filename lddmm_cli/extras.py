"""Load libraries that only some work needs."""

from importlib import import_module
from typing import Any

from .errors import InputError

_KNOWN_AS = {"vtkmodules": "vtk", "distributed": "Dask", "nrrd": "pynrrd", "igl": "libigl", "skimage": "scikit-image"}


def extra(module: str, name: str, purpose: str, otherwise: str = "") -> Any:
    """Return the `module`, which comes with the extra of that `name`. `otherwise` says how to do without it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.split(".")[0]
        remedy = f'install slddmm\'s `{name}` extra, with pip install ".[{name}]" in its folder'
        message = f"{purpose} needs {_KNOWN_AS.get(package, package)}: {remedy}"
        raise InputError(f"{message}. {otherwise}" if otherwise else message) from None
