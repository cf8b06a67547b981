"""Define every config key, with its type and default. `docs/reference/config.md` says what each means."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import values as v
from ..core.arrays import Array
from ..core.model import KERNELS
from ..inference.bridges.scores import BridgeOptions
from ..inference.cross_validation.tuning import MOST_MODES
from ..inference.em.fit import EMOptions
from ..inference.linear.fit import LinearOptions
from ..inference.moments.search import MomentOptions
from ..inference.parameters.vector import NAMES
from ..io.landmarks import ReadOptions
from ..io.readers.arrays import AXES
from ..shapes.alignment.methods import METHODS
from ..shapes.alignment.mirror import PARTS, WHOLE
from ..shapes.alignment.sliding import CRITERIA
from ..stats.design import Table
from ..stats.hypotheses import TYPES
from ..values import Place, setting

Choice = tuple[str | int, ...]  # Names, and positions counted from 1
Selection = Mapping[str, tuple[str, ...]]  # The values that are wanted of each column
FROM_LABELS = "auto"  # For `data.pairs`


@dataclass(frozen=True)
class Source(ReadOptions):
    path: tuple[str, ...] = ()


@dataclass(frozen=True)
class CovariateFile(Source):
    column: str | tuple[str, ...] | None = None  # That of the shapes' names, or those that make them together


@dataclass(frozen=True)
class Time:
    column: str = ""
    log: bool | None = None
    since: str | None = None  # None: `auto`
    format: str | None = None  # Of dates, for strptime


@dataclass(frozen=True)
class Lattice:
    every: int | None = None
    grid: tuple[int, ...] | None = None
    bounds: Array | None = None


PointsSpec = str | Source | Array  # A word such as `auto`, a file, or the numbers themselves


def _delimiter(value: Any, at: Place) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(value), str(value))
    if len(character) != 1:
        raise at.wrong(value, "one character, tab or space")
    return character


def _axes(value: Any, at: Place) -> tuple[str, ...]:
    axes = v.list_of(v.choice(*AXES), 3)(value, at)
    if len(set(axes)) < 3:
        raise at.wrong(value, f"{', '.join(AXES)} in some order")
    return axes


_choice = v.list_of(v.name_or_position)


def _shape_columns(value: Any, at: Place) -> Choice | str | int:
    return (_choice if isinstance(value, list) else v.name_or_position)(value, at)


def _links(value: Any, at: Place) -> tuple[Choice, ...] | str:
    if isinstance(value, str):
        return v.path(value, at)
    return () if value == [] else v.list_of(_choice)(value, at)


def _curves(value: Any, at: Place) -> bool | tuple[int, ...]:
    counted = (isinstance(value, list | int | float) and not isinstance(value, bool)) or str(value).isdecimal()
    return v.list_of(v.integer(2, 10**5))(value, at) if counted else v.boolean(value, at)


def _surface(value: Any, at: Place) -> Choice | str:
    if isinstance(value, str) and not re.fullmatch(r"\d+\.\.\d+|.*\*.*", value):
        return v.path(value, at)
    return () if value == [] else _choice(value, at)


_NONE: dict[str, Any] = dict.fromkeys(["off", "none", "false"], ())
_READING: dict[str, v.Parser] = {
    "path": v.list_of(v.path),
    "encoding": v.text,
    "delimiter": _delimiter,
    "decimal": v.choice(".", ","),
    "sheet": v.text,
    "columns": v.section(
        dict, shape=_shape_columns, **dict.fromkeys(["landmark", "x", "y", "z", "first", "last"], v.name_or_position)
    ),
    "layout": v.choice("xyxy", "xxyy"),
    "points_per_shape": v.integer(1),
    "dim": v.choice(2, 3),
    "dataset": v.text,
    "axes": _axes,
    "missing": v.number,
    "curves": _curves,
    "use_scale": v.boolean,
    "match": v.choice("label", "position"),
    "allow_absent": v.boolean,
    "unaligned": v.boolean,
}


def _points(value: Any, at: Place) -> Source | Array:
    if isinstance(value, str):
        return Source(path=(v.path(value, at),))
    if not isinstance(value, dict):
        return v.array(value, at)
    source = v.section(Source, **_READING)(value, at)
    if not source.path:
        raise at.wrong(value, "a file, a mapping with a path, or numbers")
    return source


def _titles(value: Any, at: Place) -> str | tuple[str, ...]:
    return (v.list_of(v.text) if isinstance(value, list) else v.text)(value, at)


def _covariate_file(value: Any, at: Place) -> CovariateFile:
    keys = {name: _READING[name] for name in ("path", "encoding", "delimiter", "decimal", "sheet", "dataset", "match")}
    file = v.section(CovariateFile, **keys, column=_titles)(value if isinstance(value, dict) else {"path": value}, at)
    if len(file.path) != 1:
        raise at.wrong(value, "one file, or a mapping with its path")
    return file


def _pattern(value: Any, at: Place) -> str:
    if not isinstance(value, str) or not re.search(r"\{[^{}]+\}", value):
        raise at.wrong(value, 'a pattern in quotes with titles in braces, such as "{species}_{sex}_*"')
    return v.text(value, at)


def _scenario(value: Any, at: Place) -> CovariateFile | dict[str, tuple[str, ...]]:
    if not isinstance(value, dict) or "path" in value:
        return _covariate_file(value, at)
    return _selection(value, at)


def _selection(value: Any, at: Place) -> dict[str, tuple[str, ...]]:
    if not isinstance(value, dict):
        raise at.wrong(value, "a mapping of columns to values, such as {sex: f}")
    return {str(name): v.list_of(v.cell)(values, at / name) for name, values in value.items()}


def _selections(value: Any, at: Place) -> tuple[Selection, ...] | Selection:
    """Parse a mapping, or a list of them. They are joined into one, unless some column has two conditions."""
    selections = v.list_of(_selection)(value, at)
    joined = {title: values for selection in selections for title, values in selection.items()}
    return joined if len(joined) == sum(map(len, selections)) else selections


def _time(value: Any, at: Place) -> Time:
    keys = {
        "column": v.text,
        "log": v.boolean,
        "format": v.text,
        "since": v.words_or(v.choice("first", "common"), auto=None),
    }
    time = v.section(Time, **keys)(value if isinstance(value, dict) else {"column": v.text(value, at)}, at)
    if not time.column:
        raise at.wrong(value, "a column's title, or a mapping with its `column`")
    return time


def _knots(value: Any, at: Place) -> tuple[str, ...] | int:
    return 0 if value == [] else (v.list_of(v.cell) if isinstance(value, list) else v.integer(0, 1000))(value, at)


def _sums_type(value: Any, at: Place) -> str:
    found = dict(zip("123", TYPES, strict=True)).get(str(value), str(value).upper())
    if found not in TYPES:
        raise at.wrong(value, "I, II or III")
    return found


def _effects(value: Any, at: Place) -> tuple[str, ...]:
    return () if value == [] else v.list_of(v.text)(value, at)


def _centres(value: Any, at: Place) -> Lattice | Source | Array:
    if not isinstance(value, dict) or "path" in value:
        return _points(value, at)
    lattice = v.section(Lattice, every=v.integer(1), grid=v.list_of(v.integer(1)), bounds=v.array)(value, at)
    if bool(lattice.every) == bool(lattice.grid) or (lattice.every and lattice.bounds is not None):
        raise at.wrong(value, "either {every: k} or {grid: [...], bounds: [...]}")
    return lattice


def _scale(value: Any, at: Place) -> float | Array:
    return v.array(v.list_of(v.positive)(value, at), at) if isinstance(value, list) else v.not_negative(value, at)


_tails = v.real("auto, off, or degrees of freedom above 2", lambda x: x > 2)
_share = v.real("a share from 0 up to 1", lambda x: 0 <= x < 1)
_estimated = v.list_of(v.choice(*NAMES))


@dataclass(frozen=True)
class Data(Source):
    align: str = setting(v.choice(*METHODS), "none")
    shapes: Choice | None = setting(_choice)
    exclude: Choice | None = setting(_choice)
    select: tuple[Selection, ...] | Selection | None = setting(_selections)
    landmarks: Choice | None = setting(_choice)
    drop_closing_point: bool = setting(v.boolean, True)
    resample: int | None = setting(v.integer(2, 10**6))
    closed: bool | None = setting(v.boolean)
    reflect: Choice | str | None = setting(v.words_or(_choice, auto="auto", off=None, none=None, false=None))
    links: tuple[Choice, ...] | str | None = setting(_links)  # Or a file
    faces: tuple[Choice, ...] | str | None = setting(_links)
    # Those of these five that are None come with the shapes, or from `model.from`.
    sliders: tuple[Choice, ...] | str | None = setting(v.words_or(_links, **_NONE))
    surface: Choice | str | None = setting(v.words_or(_surface, **_NONE))
    slide: str | None = setting(v.choice(*CRITERIA))
    pairs: tuple[Choice, ...] | str | None = setting(v.words_or(_links, auto=FROM_LABELS, **_NONE))
    part: str | None = setting(v.choice(*PARTS))
    side: str | None = setting(v.text)
    covariates: CovariateFile | None = setting(_covariate_file)
    from_names: str | None = setting(_pattern)
    subject: str | None = setting(v.text)
    time: Time | None = setting(_time)
    replicates: bool | None = setting(v.words_or(v.boolean, auto=None))  # None: if they look it
    rater: str | bool = setting(v.words_or(v.text, auto="auto", off=False, none=False, false=False), "auto")

    @property
    def conditions(self) -> list[tuple[str, tuple[str, ...]]]:
        """List each column of `select` with the values that are wanted of it. All must hold."""
        selections = self.select if isinstance(self.select, tuple) else [self.select or {}]
        return [condition for selection in selections for condition in selection.items()]

    @property
    def joins_sides(self) -> bool:
        """Tell whether each subject's paired organs become one shape."""
        return bool(self.side) and self.part not in (None, WHOLE)

    @property
    def other_files(self) -> tuple[str, ...]:
        return (*(self.covariates.path if self.covariates else ()), *self.tables)

    @property
    def tables(self) -> tuple[str, ...]:
        """Return the files that list landmarks."""
        given = self.links, self.faces, self.sliders, self.surface, self.pairs
        return tuple(x for x in given if isinstance(x, str) and x != FROM_LABELS)


# In the model, None means "not given": the value comes from `model.from`, or else from the defaults below.
@dataclass(frozen=True)
class Noise:
    type: str | None = setting(v.choice("lagrangian", "eulerian"))
    kernel: str | None = setting(v.choice(*KERNELS))
    scale: str | float | Array | None = setting(v.words_or(_scale, auto="auto"))
    centres: Lattice | Source | Array | None = setting(_centres)
    amplitudes: PointsSpec | None = setting(v.words_or(_points, auto="auto"))
    oriented: bool | None = setting(v.boolean)
    hosts: Choice | str | np.ndarray | None = setting(v.words_or(_choice, all="all", auto="auto"))
    measured: bool | None = setting(v.boolean)
    during: str | None = setting(v.choice("baseline", "time"))


@dataclass(frozen=True)
class Kernel:
    type: str | None = setting(v.choice(*KERNELS))
    scale: str | float | None = setting(v.words_or(v.not_negative, auto="auto"))


@dataclass(frozen=True)
class ModelSpec:
    from_: str | None = setting(v.path)
    template: PointsSpec | None = setting(v.words_or(_points, mean="mean"))
    momentum: PointsSpec | None = setting(v.words_or(_points, zero="zero", match="match"))
    time: float | None = setting(v.positive)
    kernel: Kernel = setting(v.section(Kernel), Kernel())
    noise: tuple[Noise, ...] | None = setting(v.list_of(v.section(Noise)))
    observation_sd: str | float | None = setting(v.words_or(v.not_negative, auto="auto"))
    pose: str | None = setting(v.choice("kept", "integrated"))
    modes: int | None = setting(v.words_or(v.integer(0), auto=MOST_MODES, off=0, none=0, false=0))
    tails: str | float | None = setting(v.words_or(_tails, auto="auto", off="off", none="off", false="off"))
    calibrate: bool | None = setting(v.boolean)
    effects: tuple[str, ...] | None = setting(v.words_or(_effects, **_NONE))
    span: tuple[str, ...] | None = setting(v.list_of(v.cell, 2))
    knots: tuple[str, ...] | int | str | None = setting(v.words_or(_knots, auto="auto"))
    bends: Array | None = setting(v.array)


DEFAULT_NOISE = Noise("lagrangian", "gaussian", "auto", None, "auto", None)
DEFAULT_MODEL = ModelSpec(None, "mean", "zero", 1.0, Kernel("gaussian", "auto"), (DEFAULT_NOISE,), "auto")


@dataclass(frozen=True)
class Simulate:
    samples: int = setting(v.integer(1), 1000)
    steps: int = setting(v.steps, 100)
    paths: int = setting(v.integer(0), 8)
    covariates: CovariateFile | Table | None = setting(_scenario)
    times: tuple[str, ...] | None = setting(v.list_of(v.cell))
    output: str | None = setting(v.path)


def _partial(value: Any, at: Place) -> Choice | str:
    parser = v.words_or(_choice, auto="auto", all="all", true="all", none=(), false=())
    return () if value == [] else parser(value, at)


@dataclass(frozen=True)
class Bridge(BridgeOptions):
    source: str | int | None = setting(v.name_or_position)
    target: Choice | None = setting(_choice)
    forecast: tuple[str, ...] | None = setting(v.list_of(v.cell))
    partial: Choice | str = setting(_partial, "auto")
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class FitEM(EMOptions):
    estimate: tuple[str, ...] | None = setting(_estimated)
    holdout: float = setting(_share, 0.0)
    score_bridges: int | None = setting(v.words_or(v.bridges, auto=None))  # None: a bounded effort
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class FitLinear(LinearOptions):
    estimate: tuple[str, ...] | None = setting(_estimated)
    holdout: float | None = setting(_share)  # None: that of `fit_em`, so that one config compares the two fits
    pilot: bool = setting(v.boolean, True)
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class FitMoments(MomentOptions):
    estimate: tuple[str, ...] | None = setting(_estimated)
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class Test:
    permutations: int = setting(v.integer(19, 10**7), 999)
    type: str = setting(_sums_type, "I")


@dataclass(frozen=True)
class Classify:
    by: str | None = setting(v.text)
    priors: str = setting(v.choice("sample", "equal"), "sample")
    covariates: CovariateFile | None = setting(_covariate_file)  # Of the new shapes


def _labels(value: Any, at: Place) -> tuple[tuple[int, ...], ...]:
    try:
        parts = v.list_of(v.list_of(v.integer(-(2**53), 2**53)))(value, at)
    except v.BadKey:
        raise at.wrong(value, "each, any, a label, or a list such as [17, [10, 49]]") from None
    if len({label for part in parts for label in part}) < sum(map(len, parts)):
        raise at.wrong(value, "labels that are each named once")
    return parts


def _landmark_file(value: Any, at: Place) -> Source:
    if not isinstance(source := _points(value, at) if isinstance(value, str | dict) else None, Source):
        raise at.wrong(value, "a file, or a mapping with its path")
    return source


@dataclass(frozen=True)
class Register:
    points: int = setting(v.integer(30, 20_000), 1000)
    label: tuple[tuple[int, ...], ...] | str | None = setting(v.words_or(_labels, each=None, any="any"))
    landmarks: Source | None = setting(_landmark_file)
    start: str | int | None = setting(v.name_or_position)
    output: str | None = setting(v.path)


@dataclass(frozen=True)
class Settings:
    seed: int = setting(v.seed, 0)
    data: Data = setting(v.section(Data, **_READING), Data())
    model: ModelSpec = setting(v.section(ModelSpec), ModelSpec())
    register: Register = setting(v.section(Register), Register())
    simulate: Simulate = setting(v.section(Simulate), Simulate())
    bridge: Bridge = setting(v.section(Bridge), Bridge())
    fit_linear: FitLinear = setting(v.section(FitLinear), FitLinear())
    fit_em: FitEM = setting(v.section(FitEM), FitEM())
    fit_moments: FitMoments = setting(v.section(FitMoments), FitMoments())
    test: Test = setting(v.section(Test), Test())
    classify: Classify = setting(v.section(Classify), Classify())


parse_settings = v.section(Settings)
