"""Collect what an earlier registration offers to `register`, which then matches new scans to its template.

The earlier result is the one that `model.from` names. It is a result of `register`, or a fit to one.
"""

from dataclasses import replace
from typing import NamedTuple

from ..config.loader import Config, parse_stored_settings
from ..config.schema import RegisterSection
from ..core.model import Model
from ..inference.registration.assessment import Atlas
from ..io.results.file import ResultFile, is_result, open_result
from ..io.results.records import MatchingRecord
from ..notices import note
from ..shapes.alignment.procrustes import Alignment
from ..values import ConfigKeyError
from .source import SourceFit, inherited_matching_record

_WITHOUT_TEMPLATE = "To find a new template instead, leave out --template, or give --set model.from=null"


class EarlierRegistration(NamedTuple):
    """Hold what new scans take over from the registration, or the fit, whose template they are matched to."""

    matching: MatchingRecord  # With the deformations of the cohort that the template was found from
    model: Model  # The prior on the deformations, with the template in the data's units
    alignment: Alignment  # Into the earlier result's frame. It only moves shapes.
    source: SourceFit  # The template, the alignment and the matching, for a plan
    points: int  # The `register.points` that gave the template
    columns: tuple[str, ...]  # The titles of the covariates that the earlier result stores

    def adapt(self, config: Config) -> Config:
        """Return the config with this registration's values for the keys that the user left open.

        Keys that only the search for a new template could follow are refused.
        """
        self._require_applicable(config)
        settings = config.settings

        data = settings.data
        if data.align == "none" or not config.is_set_by_user("data.align"):
            data = replace(data, align=self.alignment.method)
        if not config.is_set_by_user("data.reflect"):
            data = replace(data, reflect="auto" if self.matching.reflect else None)

        section = replace(settings.register, points=self.points)
        return replace(config, settings=replace(settings, data=data, register=section))

    def _require_applicable(self, config: Config) -> None:
        """Refuse a config that asks for other points than the template's, for a first specimen, or for landmarks."""
        section = config.settings.register
        point_count = len(self.model.template)
        is_written = "register.points" in config.lines or "register.points" in config.overridden
        asks_for_points = is_written or section.points != RegisterSection().points
        if asks_for_points and section.points not in (self.points, point_count):
            raise ConfigKeyError(
                "register.points",
                f"is {section.points}, but the template that the scans are matched to has {point_count} points. "
                "Remove the key",
            )
        if section.start is not None:
            raise ConfigKeyError(
                "register.start", "chooses where a new template starts from, but a template is given. Remove the key"
            )
        if section.landmarks:
            raise ConfigKeyError(
                "register.landmarks",
                "cannot be carried to scans that are matched to a given template. Remove the key, or register all the "
                "scans together",
            )


def load_earlier_registration(path: str, result: ResultFile | None = None) -> EarlierRegistration:
    """Return what the result at `path` offers to new scans. `result` is that result, if it is open already."""
    if result:
        return _read_earlier_registration(result)
    if not is_result(path):
        raise ConfigKeyError(
            "model.from",
            f"names the result whose template the scans are matched to, but {path} is missing or is no result. "
            f"{_WITHOUT_TEMPLATE}",
        )
    with open_result(path) as opened_result:
        return _read_earlier_registration(opened_result)


def _read_earlier_registration(result: ResultFile) -> EarlierRegistration:
    """Read the template, frame and columns of an open result. Refuse one whose shapes were not registered."""
    result.require_shapes()
    matching = inherited_matching_record(result)
    if not matching:
        raise ConfigKeyError(
            "model.from",
            f"names the result whose template the scans are matched to, but {result.name} is neither a result of "
            f"`slddmm register` nor a fit to all the points of one. {_WITHOUT_TEMPLATE}",
        )
    note(f"the scans are matched to the template of {result.name}")
    if result.carried:
        note(f"the landmarks that {result.name} carries do not reach these scans. For that, register all together")

    atlas = Atlas.of(matching.matcher.model, matching.matcher.template, matching.placing_motion)
    template = replace(result.template, shapes=atlas.model.template[None], topology=atlas.template.topology)

    # A fit may have slid the points or kept a part of each shape, which a registration leaves to later commands.
    frame = result.frame
    if frame and frame.removed_pose:
        alignment = Alignment(frame.method, frame.reference)
    else:
        alignment = Alignment("rigid", atlas.model.template)

    points = len(atlas.model.template)
    if result.is_registration:
        points = parse_stored_settings(result.config).register.points

    return EarlierRegistration(
        matching=matching,
        model=atlas.model,
        alignment=alignment,
        source=SourceFit(template=template, alignment=alignment, matching=matching),
        points=points,
        columns=tuple(result.data_covariates),
    )
