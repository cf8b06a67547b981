"""Define command-line options that several subcommands take."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..overrides import SELECT, Override

if TYPE_CHECKING:
    from ..core.shard import Shard

PATH = click.Path(path_type=Path, readable=False)
COMMAND_LINE = "slddmm.command_line"  # Its key in the `meta` of click's context
_LABEL_NUMBER = re.compile(r"-?[0-9]{1,18}")  # No label has more digits.

overrides = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override one config key. The value is YAML."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
jobs = click.option("--jobs", type=click.IntRange(1, 4096), metavar="N", help="Threads.  [default: the allowed cores]")
quiet = click.option("--quiet", is_flag=True, help="No progress or notes; warnings and the summary stay.")
verbose = click.option("--verbose", is_flag=True, help="Print the whole summary, with how it was computed.")
strict = click.option(
    "--strict", is_flag=True, help="Exit with status 3 if a check fails. The result is still written."
)
flip_y = click.option("--flip-y", is_flag=True, help="Let y grow downwards, as in an image.")
links = click.option(
    "--links", metavar="FILE|LISTS", help='A wireframe, as data.links takes it: "[[1, 2, 3], [2, 5]]". "[]" for none.'
)
units = click.option("--units", metavar="TEXT", help="Of the coordinates, for the axes.  [default: the files' own]")
surface = click.option("--surface", type=PATH, metavar="MESH", help="Show sparse landmarks as this mesh, deformed.")
lender = click.option("--from", "source", metavar="SPECIMEN", help="Whose mesh that is.  [default: the template's]")


def output(default: str | None) -> Callable[[Any], Any]:
    """Make the options `-o` and `--force`, which every command that writes has. With no default, `-o` is required."""
    text = f"The file to write.  [default: {default}]" if default else "The file to write."
    path = click.option("-o", "--output", type=PATH, required=not default, help=text)
    force = click.option("--force", is_flag=True, help="Replace the output, even if it is an input or another's file.")
    return lambda command: path(force(command))


def _for_key(
    flag: str, key: str, metavar: str, text: str, kind: Any = str, join: Callable[[Sequence[str]], Any] | None = None
) -> Callable[[Any], Any]:
    """Make an option that stands for a config key. The command gets it as an `Override`, or as None.

    If it is repeated, `join` makes one value of them all. Without that, they must agree, so that none is dropped.
    """

    def as_override(context: click.Context, option: click.Parameter, occurrences: tuple[Any, ...]) -> Override | None:
        if not occurrences:
            return None
        return Override(key, join(occurrences) if join else _only_value(occurrences), flag)

    return click.option(flag, type=kind, metavar=metavar, multiple=True, callback=as_override, help=text)


def _only_value(occurrences: Sequence[Any]) -> Any:
    """Return the value of an option that may be repeated only with that same value."""
    if len(set(occurrences)) > 1:
        raise click.BadParameter(f"it takes one value, and was given both {' and '.join(map(str, occurrences))}")
    return occurrences[0]


def _all_terms(occurrences: Sequence[str]) -> str | list[str]:
    """Join repeated `--effects` into the value of `model.effects`."""
    return occurrences[0] if len(occurrences) == 1 else list(occurrences)


def _all_times(occurrences: Sequence[str]) -> list[str]:
    """Join repeated `--forecast`, each of which may list times with commas."""
    return [time.strip() for times in occurrences for time in times.split(",")]


def _all_labels(occurrences: Sequence[str]) -> str | list[str | int]:
    """Join repeated `--label`, each of which may list parts with commas, into the value of `register.label`."""
    parts = [part.strip() for text in occurrences for part in text.split(",")]
    if parts in (["each"], ["any"]):
        return parts[0]
    if {"", "each", "any"} & set(parts):
        raise click.BadParameter("give names or numbers, such as 17,53 or 17+53, or else `each` or `any` alone")
    return [int(part) if _LABEL_NUMBER.fullmatch(part) else part for part in parts]


label = _for_key(
    "--label",
    "register.label",
    "LABELS",
    "The parts of a label map, by name or number: 17,53 is two parts, and 17+53 is one. `any` joins all the labels, "
    "and `each` makes each a part.",
    join=_all_labels,
)
template = _for_key(
    "--template", "model.from", "RESULT.h5", "Match to the template of this registration, or of a fit to one."
)
covariates = _for_key(
    "--covariates", "data.covariates.path", "TABLE", "A row for each shape: sex, age, subject, rater."
)
from_names = _for_key("--from-names", "data.from_names", "PATTERN", 'Covariates in the names: "{species}_{sex}_*".')
effects = _for_key(
    "--effects",
    "model.effects",
    "TERMS",
    'What shape depends on: "sex*age", "sex + log_size" or none.',
    join=_all_terms,
)
align = _for_key("--align", "data.align", "METHOD", "none, translation, rigid, or similarity to remove size too.")
time = _for_key("--time", "data.time.column", "COLUMN", "Follow each subject through the times in this column.")
forecast = _for_key(
    "--forecast", "bridge.forecast", "TIMES", "Forecast each subject at these times: 13,14.", join=_all_times
)
sums_type = _for_key(
    "--type", "test.type", "I|II|III", "Of sums of squares.  [default: I, each term after those above]"
)
by = _for_key("--by", "classify.by", "COLUMN", "The covariate that has the groups.")
new_covariates = _for_key("--new-covariates", "classify.covariates.path", "TABLE", "A row for each shape of NEW.")
samples = _for_key("--samples", "simulate.samples", "N", "How many to draw.", int)
seed = _for_key("--seed", "seed", "N", "Of the random numbers.  [default: that of the config or the fit, else 0]", int)


def _as_selection(context: click.Context, option: click.Parameter, items: tuple[str, ...]) -> Override | None:
    """Turn each `--select COLUMN=VALUES` into one condition of `data.select`."""
    conditions = []
    for item in items:
        title, _, values = item.partition("=")
        if not (title and values):
            raise click.BadParameter("write it as COLUMN=VALUE, such as sex=f, site=a,b or age=20..40")
        conditions.append({title.strip(): [value.strip() for value in values.split(",")]})
    return Override("data.select", conditions, SELECT) if conditions else None


select = click.option(
    SELECT,
    multiple=True,
    metavar="COLUMN=VALUES",
    callback=_as_selection,
    help="Use only these shapes: sex=f, site=a,b or age=20..40. If it is repeated, all must hold.",
)


def _as_partial(context: click.Context, option: click.Parameter, is_partial: bool | None) -> Override | None:
    """Turn `--partial` or `--whole` into an override of `bridge.partial`."""
    if is_partial is None:
        return None
    return Override("bridge.partial", is_partial, "--partial" if is_partial else "--whole")


partial = click.option(
    "--partial/--whole",
    default=None,
    callback=_as_partial,
    help="Whether the scans lack a part, which `bridge` then predicts.  [default: tell from each]",
)


def _as_shard(context: click.Context, option: click.Parameter, occurrences: tuple[str, ...]) -> "Shard | None":
    """Parse `--shard K/N`."""
    if not occurrences:
        return None
    from ..core.shard import Shard

    try:
        return Shard.parse(_only_value(occurrences))
    except InputError as error:
        raise click.BadParameter(str(error)) from None


shard = click.option(
    "--shard",
    multiple=True,
    metavar="K/N",
    callback=_as_shard,
    help="Do only the Kth of N shares of the work, counted from 1. `slddmm merge` joins the N parts.",
)


def holdout(section: str) -> Callable[[Any], Any]:
    """Make the option `--holdout`, which sets the key of that name in this section of the config."""
    return _for_key(
        "--holdout", f"{section}.holdout", "SHARE", "Judge the fit on this share, which it does not see.", float
    )


def with_table(overrides: Sequence[str], covariates: Override | None) -> list[str | Override]:
    """Return the overrides of `--set`, followed by that of `--covariates` if it was given."""
    return [*overrides, covariates] if covariates else [*overrides]
