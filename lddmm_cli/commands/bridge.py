from typing import Any

import click

from . import options
from .compute import compute


@click.command("bridge")
@options.computing
def command(**arguments: Any) -> None:
    """Score shapes under a model, forecast visits, and sample the paths that lead to them."""
    from ..workflows.bridge import run_bridge

    compute("bridge", run_bridge, **arguments)
