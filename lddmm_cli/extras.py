"""Import the libraries that only some work needs. Each comes with one of the optional extras in `pyproject.toml`."""

from importlib import import_module
from types import ModuleType

from .errors import InputError

# The names by which users know the libraries that are imported under another
_LIBRARY_NAMES = {
    "vtkmodules": "vtk",
    "distributed": "Dask",
    "nrrd": "pynrrd",
    "igl": "libigl",
    "skimage": "scikit-image",
}


def import_extra(module: str, extra_name: str, purpose: str, otherwise: str = "") -> ModuleType:
    """Import and return an optional module. If that fails, raise an `InputError` that says how to install it.

    Parameters
    ----------
    module
        The module's full name, such as "skimage.measure".
    extra_name
        The extra of slddmm that installs it, such as "register".
    purpose
        What needs the module, as the subject of the message: "an NRRD image" gives "an NRRD image needs pynrrd".
    otherwise
        A sentence for the end of the message, on how to do without the module.
    """
    try:
        return import_module(module)
    except ImportError:
        package = module.split(".")[0]
        library = _LIBRARY_NAMES.get(package, package)
        remedy = f'install slddmm\'s `{extra_name}` extra, with pip install ".[{extra_name}]" in its folder'
        message = f"{purpose} needs {library}: {remedy}"
        if otherwise:
            message = f"{message}. {otherwise}"
        raise InputError(message) from None
