"""End a command that has written a result: print its summary, and under `--strict` fail if a check did."""

from collections.abc import Iterable
from pathlib import Path

import click

from ..errors import ChecksFailed
from ..notices import Check


def conclude(output: Path, verbose: bool, strict: bool) -> None:
    """Print the summary of a result, and then hold it to its checks if the command is `strict`."""
    from ..io.results.file import open_result
    from ..report.findings import summarise

    with open_result(output) as result:
        click.echo(f"{summarise(result, verbose)}\n\nwrote {output}")
        if strict:
            require_passed(result.checks)


def require_passed(checks: Iterable[Check]) -> None:
    """Name the checks that failed, in an error. A check that did not run is no failure."""
    names = [f"the source fit's {check.name}" if check.inherited else check.name for check in checks if check.failed]
    if names:
        raise ChecksFailed(f"--strict was given, and these checks failed: {', '.join(names)}")
