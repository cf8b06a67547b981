"""What the four subcommands that run a config have in common."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .console import showing

if TYPE_CHECKING:
    from ..config.loader import Config
    from ..io.results import ResultFile
    from ..workflows.job import Run


def compute(
    command: str, workflow: Callable[["Config", "Run"], "ResultFile"],
    config: Path, output: Path | None, overrides: Sequence[str], quiet: bool, **how: Any,
) -> None:  # fmt: skip
    from ..config.loader import load_config
    from ..report.findings import summarise
    from ..runtime.workers import keep_freed_memory
    from ..workflows.inputs.needs import default_output
    from ..workflows.job import Run

    keep_freed_memory()
    loaded = load_config(config, overrides)
    output = output or default_output(command, loaded)
    with showing(quiet) as console, workflow(loaded, Run(output, progress=console.progress, **how)) as result:
        summary = summarise(result)
    click.echo(f"{summary}\n\nwrote {output}")
