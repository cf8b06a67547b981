"""Define what can be read from a result in memory: its typed parts, and any stored array by its path."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any, Self

from ..core.arrays import Array, Mask
from ..core.model import Model
from ..inference.parameters.start import TEMPLATE
from ..io.landmarks import Landmarks
from ..io.results.file import ResultFile, open_result
from ..jobs.ranking import atypicality_of
from ..notices import Check
from ..report.findings import summarise
from ..report.summary import Summary
from ..runtime.workers import open_pool, report_linear_algebra_errors
from ..stats.anova import Anova
from ..values import did_you_mean

UNNAMED = "the result"  # What errors call a result that was not read from a file
_FITS = "fit-linear, fit-em or fit-moments"


class ResultContents:
    """Read the parts of a result. `Result` adds the methods that draw and write.

    There are n shapes of N landmarks in d dimensions. Asking for a part that the result lacks raises an `InputError`
    that names the commands which give it.
    """

    def __init__(
        self, content: bytes, name: str = UNNAMED, fit: Self | None = None, data: Landmarks | None = None
    ) -> None:
        """Hold the bytes of an HDF5 result.

        `fit` and `data` have what the result does not store: its source's calibration, and all the covariates.
        """
        self._content = content
        self._name = name
        self._fit = fit
        self._data = data

    @contextmanager
    def _open(self) -> Iterator[ResultFile]:
        """Open the bytes in memory as a result file, and attach the fit and the data that are kept in memory."""
        with (
            open_result(io.BytesIO(self._content), self._name) as file,
            self._fit._open() if self._fit else nullcontext() as fit,
        ):
            file.fit_in_memory = fit
            file.data_in_memory = self._data
            yield file

    @property
    def model(self) -> Model:
        """Return the model. With effects, it is that of the average covariates."""
        with self._open() as file:
            return file.model

    @property
    def template(self) -> Array:
        """Return the model's template `(N, d)`."""
        with self._open() as file:
            return file.model.template

    @property
    def template_error(self) -> Array:
        """Return the standard errors `(N, d)` of a fitted template."""
        with self._open() as file:
            file.require_section(
                TEMPLATE in file.standard_errors, "template_error", "the fits that estimate a template"
            )
            return file.standard_errors[TEMPLATE]

    @property
    def effects(self) -> dict[str, Array]:
        """Return how far each column of the design moves the landmarks, `(N, d)`, by the column's label."""
        with self._open() as file:
            effects = file.effects
            if not effects:
                return {}
            return {
                column.label: move for column, move in zip(effects.design.columns, effects.coefficients, strict=True)
            }

    @property
    def shapes(self) -> Array:
        """Return the shapes `(n, N, d)`: as they were aligned, with NaN where a landmark is missing, or simulated."""
        with self._open() as file:
            return file.shapes.read()

    @property
    def names(self) -> list[str]:
        """Return the names of the n shapes."""
        with self._open() as file:
            return list(file.names)

    @property
    def landmark_names(self) -> list[str]:
        """Return the labels of the N landmarks, or their numbers from 1 if they have none."""
        with self._open() as file:
            return list(file.landmark_names)

    @property
    def held_out(self) -> Mask:
        """Return `(n,)`: which shapes were kept out of the fit."""
        with self._open() as file:
            return file.held_out

    @property
    def log_likelihood(self) -> Array:
        """Return each shape's log-likelihood in nats, or for series each subject's."""
        with self._open() as file:
            likelihoods = file.require_section(file.likelihoods, "log_likelihood", "bridge, fit-linear or fit-em")
            return likelihoods.log_likelihood

    @property
    def percentiles(self) -> Array:
        """Return `(n,)`: the per cent of ordinary shapes that lie nearer the mean than each shape does.

        A fit to single shapes does not store them, so they are computed as `bridge` would compute them.
        """
        with self._open() as file:
            file.require_model()
            with open_pool(None) as pool, report_linear_algebra_errors():
                atypicality = atypicality_of(file, pool)
            return file.require_section(atypicality, "percentiles", "bridge, or the fits").percentile

    @property
    def completed(self) -> Array:
        """Return the shapes `(n, N, d)` of `bridge`, with missing landmarks and forecasts at their predicted means."""
        with self._open() as file:
            return file.require_section(file.completed, "completed", "bridge").mean

    @property
    def converged(self) -> bool:
        """Tell whether a fit converged."""
        with self._open() as file:
            return bool(file.require_section(file.fit, "converged", _FITS).converged)

    @property
    def checks(self) -> list[Check]:
        """Return the checks of whether to trust the result, each with its `name`, `status` and `detail`."""
        with self._open() as file:
            return list(file.checks)

    @property
    def warnings(self) -> list[str]:
        """Return the warnings of the run, however logging was set."""
        with self._open() as file:
            return list(file.warnings)

    @property
    def summary(self) -> Summary:
        """Return the command's whole summary, as a `title` and `rows` of label and text."""
        with self._open() as file:
            return summarise(file)

    @property
    def anova(self) -> Anova | None:
        """Return the tables of a test, or None if this is not the result of one."""
        with self._open() as file:
            return file.anova

    @property
    def attrs(self) -> dict[str, Any]:
        """Return the file's root attributes, such as `command`, `config` and `converged`."""
        with self._open() as file:
            return file.root_attributes()

    def keys(self) -> list[str]:
        """List the paths of the stored arrays, each of which `result[path]` gives.

        Returns
        -------
        list of str
            The paths, which `docs/reference/results.md` describes.

        Examples
        --------
        >>> "model/template" in fit.keys()
        True
        """
        return list(self._paths)

    @cached_property
    def _paths(self) -> list[str]:
        """Return the paths of the stored arrays. They are kept, since finding them visits the whole file."""
        with self._open() as file:
            return list(file.dataset_shapes())

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, path: str) -> bool:
        return path.lstrip("/") in self._paths

    def __getitem__(self, path: str) -> Any:
        if path not in self:
            raise KeyError(f"the result has no array {path!r}.{did_you_mean(path, self.keys())} `keys()` lists them")
        with self._open() as file:
            return file.file.read(path)

    def __repr__(self) -> str:
        return "\n".join([str(self.summary), *(f"warning: {text}" for text in self.warnings)])
