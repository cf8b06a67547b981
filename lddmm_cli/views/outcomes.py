"""Define what the commands `info`, `compare`, `classify` and `warp` find. These commands write no result."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass
from pathlib import Path
from typing import Any

from ..core.arrays import Array
from ..io.atomic import write_text
from ..io.receipts import Invocation
from ..io.writers import columns_csv
from ..outputs.destination import Destination
from ..stats.anova import Row

Facts = dict[str, Any]  # What `info` finds, as values that JSON can hold


@dataclass(frozen=True)
class Comparison:
    """Hold two models' mean log-likelihoods of the same shapes, in nats a shape. The fields' names are JSON keys."""

    shapes: int  # How many shapes, or subjects, were compared
    first: float  # The mean log-likelihood under the first model
    second: float  # The mean log-likelihood under the second model
    difference: float  # The first less the second
    standard_error: float  # Of the mean of the paired differences, with the error that quick scores share
    monte_carlo_error: float  # The part of that error which is due to random bridges
    warnings: list[str]
    unit: str = "shape"  # What has one log-likelihood: "shape", or "subject" for series


@dataclass(frozen=True)
class WarpOutcome:
    """Hold what a warp did. If it made several samples, the numbers are over them all."""

    description: str  # Describes the image, mesh or points that were warped
    start: str  # Names the shape that the warp starts from
    goal: str  # Names the shape that it goes to
    motion: float  # The root mean square distance that the landmarks are to go, apart from their pose
    landmark_misses: Array  # (N,): the root mean square distance by which each landmark misses its goal; NaN if missing
    labels: list[str]  # The landmarks' names
    is_exact: bool  # Whether the landmarks were taken all the way to their goals
    volume_range: tuple[float, float] | None  # The least and the greatest factor by which local volume changes
    has_volume_spread: bool  # Whether the spread of that change over bridges was written too
    files: list[Path]  # What was written


@dataclass(frozen=True)
class Classification:
    """Hold the fields of `slddmm classify --json`, which `docs/reference/commands.md` describes."""

    by: str  # The covariate whose groups are predicted
    given: list[str]  # The other terms of the design, which are allowed for
    groups: list[str]
    confusion: list[list[int]]  # Counts of left-out shapes, by known group (rows) and predicted group (columns)
    accuracy: float  # The share of the left-out shapes that were assigned to their known group
    left_out: list[Row]  # A row for each known shape, as it was assigned when its subject was left out
    new: list[Row]  # A row for each new shape
    warnings: list[str]
    inputs: InitVar[Sequence[Path]] = ()  # The files that were read. It is no field, so that the JSON lacks it.

    def __post_init__(self, inputs: Sequence[Path]) -> None:
        object.__setattr__(self, "inputs", inputs)

    def as_csv(self) -> str:
        """Return CSV text with the new shapes' rows, or if there are no new shapes, with the known shapes' rows."""
        rows = self.new or self.left_out
        columns = {}
        for title in rows[0]:
            columns[title] = [row[title] for row in rows]
        return columns_csv(columns)

    def export(self, path: str | Path, *, force: bool = False) -> None:
        """Write the text of `as_csv` to `path`. `force` means what `--force` does; an input is never replaced."""
        output = Path(path)
        inputs = vars(self)["inputs"]
        with classification_destination(output, inputs, force).writing():
            write_text(output, self.as_csv())


def classification_destination(output: Path, inputs: Sequence[Path], force: bool) -> Destination:
    """Return the destination for a classification's rows at `output`, which refuses to replace any of the `inputs`."""
    destination = Destination(output, Invocation("classify"), force)
    return destination.with_inputs(inputs)
