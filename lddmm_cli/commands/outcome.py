"""End a command that has written a result: print its summary, and under `--strict` fail if a check did."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..errors import ChecksFailed
from ..notices import Check

if TYPE_CHECKING:
    from ..io.results.file import ResultFile


def finish_command(output: Path, verbose: bool, strict: bool) -> None:
    """Print the summary of a result, and then hold it to its checks if the command is `strict`."""
    from ..io.results.file import open_result
    from ..report.findings import summarise

    with open_result(output) as result:
        if not result.is_empty_part:
            click.echo(f"{summarise(result, verbose)}\n")
        click.echo(f"wrote {output}{_part_words(result)}")
        if strict:
            require_passed(result.checks)


def _part_words(result: "ResultFile") -> str:
    """Say which part of a sharded run a result is, as the end of a line; or nothing if it is a whole run."""
    if not result.shard:
        return ""
    empty = ", which is empty since there are more shards than work to share" if result.is_empty_part else ""
    return f": part {result.shard}{empty}. `slddmm merge` joins all the parts"


def require_passed(checks: Iterable[Check]) -> None:
    """Raise `ChecksFailed` with the names of any checks that failed. A check that did not run is no failure."""
    names = [check.title for check in checks if check.has_failed]
    if names:
        raise ChecksFailed(f"--strict was given, and these checks failed: {', '.join(names)}")
