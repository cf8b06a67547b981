"""Libraries that only some work needs."""

from importlib import import_module
from typing import Any

from .errors import InputError


def extra(module: str, name: str, purpose: str) -> Any:
    """The `module`, which comes with the extra of that `name`."""
    try:
        return import_module(module)
    except ImportError:
        library = module.split(".")[0].removesuffix("modules")
        remedy = f'install slddmm\'s `{name}` extra, with pip install ".[{name}]" in its folder'
        raise InputError(f"{purpose} needs {library}: {remedy}") from None
