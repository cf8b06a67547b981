from typing import Any

import click

from . import options
from .compute import compute


@click.command("fit-moments")
@options.computing
@options.resume
def command(**arguments: Any) -> None:
    """Fit a noise model to the landmarks' means and covariances."""
    from ..workflows.fit_moments import run_fit_moments

    compute("fit-moments", run_fit_moments, **arguments)
