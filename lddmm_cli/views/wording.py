"""Hold the words that differ between the model families, so that a sentence about either is written once."""

from typing import NamedTuple

from ..core.model import Model
from ..inference.families import CrossSectional, Longitudinal, ModelFamily, family_of


class Wording(NamedTuple):
    """Hold one family's words. `ModelFamily` itself has those for a unit and for a row."""

    centre: str  # What a shape's distance is measured from, in a word
    expectation: str  # The same, in full
    condition: str  # What a shape's distance is conditioned on, as a clause with its commas
    mean_shape: str  # The title of a picture of the template
    drawn_variance: str  # Whose variance the figure of a model shows
    split_variance: str  # What a row of shares of the variance is about
    fitted_rows: str  # The noun, with its space, in "the 12 ... that were fitted"
    score_prefix: str  # Goes before the title of each column that holds a whole unit's score
    baseline_layer_prefix: str  # Goes before the description of a layer that does not act in time
    in_time_layer_prefix: str  # Goes before the description of a layer that does

    # These are patterns for `str.format`, which need not use every value. {shapes} describes the data, {given} is a
    # clause that names any covariates, and {held_out} is a sentence about any shapes that were held out.
    data_description: str  # What the data are, from counts of {rows}, {subjects} and {landmarks}
    fit_sentence: str  # What a fit did
    scoring_sentence: str  # What a run did that only scored shapes


_WORDINGS: dict[type[ModelFamily], Wording] = {
    CrossSectional: Wording(
        centre="mean",
        expectation="the mean",
        condition="",
        mean_shape="The mean shape",
        drawn_variance="the variance",
        split_variance="the variance",
        fitted_rows="",
        score_prefix="",
        baseline_layer_prefix="",
        in_time_layer_prefix="",
        data_description="{rows} of {landmarks}",
        fit_sentence=(
            "An average shape, and a model of how specimens vary about it{given}, were fitted to {shapes}.{held_out}"
        ),
        scoring_sentence="A model of how shapes vary was used to score and rank {shapes}{given}.",
    ),
    Longitudinal: Wording(
        centre="forecast",
        expectation="what its subject's earlier ones foretold",
        condition=", given its subject's earlier visits,",
        mean_shape="The trend at its start",
        drawn_variance="the baseline's variance",
        split_variance="this variance",
        fitted_rows="visits ",
        score_prefix="subject_",
        baseline_layer_prefix="baseline: ",
        in_time_layer_prefix="in time: ",
        data_description="{rows} of {subjects}, with {landmarks}",
        fit_sentence="A trend, and a model of how subjects depart from it{given}, were fitted to {shapes}.{held_out}",
        scoring_sentence=(
            "A trend, and a model of how subjects depart from it{given}, "
            "were used to score and forecast {shapes}.{held_out}"
        ),
    ),
}


def wording_of(model: Model) -> Wording:
    """Return the words that suit a model's family."""
    return _WORDINGS[type(family_of(model))]
