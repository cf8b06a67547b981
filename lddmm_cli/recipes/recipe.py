"""Define a recipe: the settings that suit most studies, with the subjects and effects that suit one study's data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ..config.loader import Config, apply_overrides, build_config
from ..config.schema import DataSpec
from ..io.landmarks import Landmarks
from ..notices import mute_notices
from ..overrides import Override
from ..prepare.covariates.titles import guess_subject_column, note_subject_column
from .suggestions import usable_terms

Keys = dict[str, Any]  # A config's sections, as YAML would give them

_SMOOTH_LAYER = {"type": "lagrangian", "kernel": "gaussian", "scale": "auto", "oriented": True, "hosts": "auto"}
_OWN_LAYER = {"type": "lagrangian", "scale": 0, "oriented": True}  # Each landmark's own variation
USUAL_MODEL: Keys = {
    "template": "mean",
    "pose": "integrated",
    "noise": [_SMOOTH_LAYER, _SMOOTH_LAYER, _OWN_LAYER],
    "modes": "auto",
    "tails": "auto",
    "calibrate": True,
    "observation_sd": "auto",
}
USUAL_KEYS: Keys = {"seed": 0, "data": {"align": "rigid"}, "model": USUAL_MODEL, "fit_em": {"holdout": 0}}
PROPOSED = "the recipe"  # In the place of the option that set a key


class SuggestedEffects(NamedTuple):
    """Hold the columns of a study's covariates that could be its effects."""

    terms: list[str]  # Those that can be fitted together
    left_out: list[str]  # Names, and columns that are incomplete, collinear or too many
    are_fitted: bool  # Columns that merely came with the landmarks are only offered.


@dataclass(frozen=True)
class Recipe:
    """Hold the config that is proposed for some data, and the user's own keys that go over it."""

    source: Path | None  # The file that stands for the config. None for a Python call.
    base_keys: Keys  # The usual ones, with the data's path
    overrides: Sequence[Override]  # The user's
    table: Landmarks | None = None  # The specimens' names and covariates, once they are read
    subject: str | None = None  # The column of subjects, if one was guessed
    effects: SuggestedEffects | None = None  # None if the effects are given

    @property
    def proposed_keys(self) -> Keys:
        """Return the keys before the user's own are set."""
        proposals = []
        if self.subject:
            proposals.append(Override("data.subject", self.subject, PROPOSED))
        if self.effects and self.effects.are_fitted:
            proposals.append(Override("model.effects", self.effects.terms, PROPOSED))
        return apply_overrides(self.base_keys, proposals)

    @cached_property
    def config(self) -> Config:
        """Return the typed settings with which a command runs."""
        config = build_config(self.source, self.proposed_keys, {}, self.overrides)
        return replace(config, from_recipe=True)

    @property
    def data(self) -> DataSpec:
        """Return the typed section `data`."""
        return self.config.settings.data

    def suited_to(self, table: Landmarks, table_in_memory: bool = False) -> "Recipe":
        """Return the recipe with the subjects and the effects that the covariates in a `table` suggest.

        What the user has set is left alone. `table_in_memory` says that the user gave covariates as a data frame.
        """
        recipe = replace(self, table=table)
        if self._guesses_subject():
            recipe = replace(recipe, subject=guess_subject_column(table.covariates))
        settings = recipe.config.settings
        if settings.model.effects is not None:
            return recipe

        with mute_notices():
            terms, left_out = usable_terms(table, settings.data)
        were_asked_for = bool(table_in_memory or settings.data.covariates or settings.data.from_names)
        return replace(recipe, effects=SuggestedEffects(terms, left_out, were_asked_for))

    def note_subject(self) -> None:
        """Say which column was taken for the subjects, or passed over, unless the user chose."""
        if self.table and (self.subject or self._guesses_subject()):
            note_subject_column(self.table.covariates)

    def _guesses_subject(self) -> bool:
        """Tell whether the column of subjects is to be guessed, since no override or setting gives `data.subject`."""
        is_set = any(override.key == "data.subject" for override in self.overrides)
        return not (is_set or self.data.subject)


def absolute_paths(paths: Sequence[Path]) -> str | list[str]:
    """Return the value of `data.path` for these files, folders or globs."""
    texts = [str(path.absolute()) for path in paths]
    return texts[0] if len(texts) == 1 else texts
