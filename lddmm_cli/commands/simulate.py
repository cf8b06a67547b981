from typing import Any

import click

from . import options
from .compute import compute


@click.command("simulate")
@options.computing
def command(**arguments: Any) -> None:
    """Draw shapes, and some whole paths, from a model."""
    from ..workflows.simulate import run_simulate

    compute("simulate", run_simulate, **arguments)
