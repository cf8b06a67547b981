from typing import Any

import click

from . import options
from .compute import compute


@click.command("fit-em")
@options.computing
@options.resume
def command(**arguments: Any) -> None:
    """Fit a template and a noise model by maximum likelihood; to series, a trend too."""
    from ..workflows.fit_em import run_fit_em

    compute("fit-em", run_fit_em, **arguments)
