"""Define what `info`, `compare`, `classify` and `warp` find. These commands write no result."""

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
    """The numbers are in nats a shape."""

    shapes: int
    first: float
    second: float
    difference: float
    standard_error: float  # Of the mean of the paired differences, with the error that quick scores share
    monte_carlo_error: float
    warnings: list[str]
    unit: str = "shape"  # Or "subject", for series


@dataclass(frozen=True)
class Warped:
    """Hold what a warp did. With samples, the figures are over them all."""

    what: str
    start: str
    goal: str
    motion: float  # The root mean square distance that the landmarks are to go, apart from their pose
    unmatched: Array  # (N,): each one's root mean square miss, NaN where it is missing
    labels: list[str]
    exact: bool
    volume: tuple[float, float] | None  # The least and the greatest change
    bridged: bool  # Whether its spread over bridges was written too
    files: list[Path]


@dataclass(frozen=True)
class Classification:
    """Hold the fields of `slddmm classify --json`, which `docs/reference/commands.md` describes."""

    by: str
    given: list[str]
    groups: list[str]
    confusion: list[list[int]]
    accuracy: float
    left_out: list[Row]
    new: list[Row]
    warnings: list[str]
    inputs: InitVar[Sequence[Path]] = ()  # The files that were read. It is no field, so that the JSON lacks it.

    def __post_init__(self, inputs: Sequence[Path]) -> None:
        object.__setattr__(self, "inputs", inputs)

    def as_csv(self) -> str:
        """Return the new shapes' rows, or if there are none, those of the known shapes."""
        rows = self.new or self.left_out
        return columns_csv({key: [row[key] for row in rows] for key in rows[0]})

    def export(self, path: str | Path, *, force: bool = False) -> None:
        """Write the rows as CSV."""
        with classification_destination(Path(path), vars(self)["inputs"], force).writing():
            write_text(Path(path), self.as_csv())


def classification_destination(output: Path, inputs: Sequence[Path], force: bool) -> Destination:
    """Return where the rows of a classification may be written: anywhere but over its inputs."""
    return Destination(output, Invocation("classify"), force).reading(inputs)
