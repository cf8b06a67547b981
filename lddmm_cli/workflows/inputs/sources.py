"""The file that a command is given: a result, a config, or landmarks alone."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...config.loader import is_config, load_config
from ...core.model import Array
from ...io.landmarks import Landmarks
from ...io.results import is_result
from ...notices import warn
from ...shapes.alignment.procrustes import Alignment
from ...shapes.statistics import mean_shape
from .build import aligned_data, input_files
from .covariates import with_sizes
from .dataset import read_alone


def holds_result(path: Path, overrides: Sequence[str]) -> bool:
    """Whether to open it as one. A result takes no `--set`."""
    found = is_result(path)
    if found and overrides:
        warn(f"--set is ignored: it is for a config or a landmark file, and {path} is a result")
    return found


def output_stem(source: Path) -> str:
    """For what is made from a file, a folder or a glob."""
    stem = source.absolute().stem
    return "shapes" if set(stem) & set("*?[") else stem


def shapes_of(path: Path, overrides: Sequence[str]) -> tuple[Landmarks, Array, list[Path]]:
    """A config's aligned shapes, or a landmark file's as they stand; their template; and the files behind them."""
    if is_config(path):
        config = load_config(path, overrides)
        with config.blame():
            return *aligned_data(config.settings), [path, *input_files(config.settings)]
    config, data = read_alone(path, ["data.drop_closing_point=false", *overrides])
    alignment = Alignment.fit(data.shapes, config.settings.data.align)
    data, shapes = with_sizes(data, alignment.reference), alignment.transform(data.shapes)
    return replace(data, shapes=shapes), mean_shape(shapes), input_files(config.settings)
