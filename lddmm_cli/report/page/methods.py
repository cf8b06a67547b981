"""Write a paragraph for the methods section of a paper, from what a result stores."""

import numpy as np

from ...config.loader import parse_stored_data_section, parse_stored_seed
from ...core.arrays import Array
from ...core.model import Course, Layer, Model
from ...inference.parameters.kind import Key
from ...inference.parameters.lengths import OBSERVATION_SD
from ...io.landmarks import Landmarks
from ...io.results.file import ResultFile
from ...shapes.alignment.mirror import WHOLE
from ...shapes.alignment.sliding import SLIDING_CRITERIA
from ...stats.anova import RESIDUAL, Anova
from ...stats.clock import Clock
from ...views.wording import wording_of
from ..series import describe_time_span
from ..summary import POORLY_DETERMINED, format_count, join_with_and

_CITATION = "Arnaudon, Holm, Pai and Sommer, 2017"


def methods_paragraph(result: ResultFile) -> str:
    """Return one paragraph that describes a result's data, tests, model, computation and software, in that order."""
    sentences = []
    if not result.samples:
        data = result.read_landmarks()
        sentences += _data_sentences(result, data)
        sentences += _alignment_sentences(result, data)
    if result.anova:
        sentences += _test_sentences(result.anova)

    sentences += _model_sentences(result)
    if result.samples:
        sentences.append(_simulation_sentence(result))
    else:
        sentences += _estimation_sentences(result)
        sentences += _ranking_sentences(result)

    sentences.append(_software_sentence(result))
    return " ".join(sentences)


def _data_sentences(result: ResultFile, data: Landmarks) -> list[str]:
    """Count the shapes, their subjects and their gaps, and say if they were matched scans or led to forecasts."""
    shapes = data.shapes[~data.empty_shape_mask]
    shape_count, N, d = shapes.shape
    subject_count = len(np.unique(result.subjects[~data.empty_shape_mask]))
    missing_count = np.isnan(shapes[..., 0]).sum()

    description = f"{format_count(shape_count, 'shape')} of {N} landmarks in {d}-D"
    if subject_count < shape_count:
        description += f", from {format_count(subject_count, 'subject')}"
    if missing_count:
        description += f", with {format_count(missing_count, 'landmark')} missing"
    sentences = [f"The data were {description}."]

    if result.matching:
        sentences.append(
            "The landmarks were the vertices of the cohort's mean surface, deformed onto each specimen by non-rigid "
            "iterative closest points."
        )

    forecast_count = data.empty_shape_mask.sum()
    if forecast_count:
        verb = "was" if forecast_count == 1 else "were"
        sentences.append(f"From them, {format_count(forecast_count, 'further visit')} {verb} forecast.")
    return sentences


def _alignment_sentences(result: ResultFile, data: Landmarks) -> list[str]:
    """Say how the shapes were superimposed, how any semilandmarks slid, and how any two sides were treated."""
    alignment = result.alignment
    topology = data.topology
    if alignment and alignment.removed_pose:
        sentences = [f"Procrustes superimposition removed their {alignment.removed_pose}."]
    else:
        sentences = ["They were not superimposed."]

    if alignment and alignment.criterion:
        sliders = format_count(len(topology.sliders) + len(topology.surface), "semilandmark")
        sentences.append(
            f"Of the landmarks, {sliders} slid to the mean shape by {SLIDING_CRITERIA[alignment.criterion]}."
        )

    if alignment and result.asymmetry:
        if result.asymmetry.paired_organs:
            sides = "left and right organs"
            part = parse_stored_data_section(result.config).part or WHOLE
        else:
            sides = f"symmetric objects, with {len(topology.pairs)} pairs"
            part = alignment.part
        if part != WHOLE:
            sides += f", of which the {part} part was analysed"
        sentences.append(f"They were {sides}.")
    return sentences


def _test_sentences(anova: Anova) -> list[str]:
    """Return the sentences of the methods that say how effects and asymmetry were tested, for whichever were."""
    sentences = []
    if anova.terms:
        sentences += _effect_test_sentences(anova)
    if anova.symmetry:
        sentences.append(
            f"Asymmetry was tested by a Procrustes ANOVA of individual and side, with {anova.permutations} random "
            "changes of sign or side within individuals."
        )
    return sentences


def _effect_test_sentences(anova: Anova) -> list[str]:
    """Return the sentences of the methods that say how the terms were tested: overall, by landmark and in any pairs."""
    terms = join_with_and([row["term"] for row in anova.terms])
    sentences = [
        f"The effects of {terms} were tested by Procrustes ANOVA, with type {anova.type} sums of squares and "
        f"{anova.permutations} random rearrangements of the reduced model's residuals."
    ]

    error_terms = [f"{row['error']} for {row['term']}" for row in anova.terms if row["error"] != RESIDUAL]
    if error_terms:
        sentences.append(f"The error term of F was {join_with_and(error_terms)}.")

    sentences.append(
        "A wild bootstrap, which allows for unequal variances and repeated shapes, tested each term in Euclidean and "
        "in Mahalanobis distance, and the lesser p value was adjusted for both."
    )
    sentences.append("Tests at single landmarks were adjusted by Westfall and Young's step-down maximum.")
    if anova.pairwise:
        sentences.append("So were those between pairs of groups. Disparity was measured as Procrustes variance.")
    return sentences


def _model_sentences(result: ResultFile) -> list[str]:
    """Describe the model: its noise, its momentum or course, its tails, its error, its pose and its effects."""
    model = result.model
    noise = join_with_and(_noise_phrases(result))
    sentences = [f"Shapes were modelled as stochastic large deformations of a template ({_CITATION}), with {noise}."]

    if model.linearised:
        sentences.append("The model was linearised about its noise-free path.")
    elif model.straight_modes is not None:
        sentences.append("The modes moved the landmarks in straight lines, and the other noise by the flow.")

    if result.clock and model.course:
        sentences += _course_sentences(model, model.course, result.clock)
    elif model.has_momentum:
        sentences.append(f"A momentum drove them, under {_describe_kernel(model)}.")

    if np.isfinite(model.tails):
        sentences.append(f"Their variation had Student tails with {round(model.tails, 1):g} degrees of freedom.")
    sentences.append(_observation_error_sentence(result))
    if model.pose:
        sentences.append(f"The likelihood ignored {model.pose.nuisance_description}.")
    if result.effects:
        terms = join_with_and(list(result.effects.design.terms))
        sentences.append(f"The mean shape depended linearly on {terms}.")
    return sentences


def _noise_phrases(result: ResultFile) -> list[str]:
    """Return a phrase for each of the model's layers, and one for any learned modes."""
    model = result.model
    phrases = []
    for index, layer in enumerate(model.layers):
        scale_error = result.standard_errors.get(Key("scale", index))
        phrase = _describe_layer(layer, scale_error)
        if layer.in_time:
            phrase += " in time"
        phrases.append(phrase)

    if model.mode_count:
        phrases.append(f"{format_count(model.mode_count, 'mode')} learned from shapes")
    return phrases


def _describe_layer(layer: Layer, scale_error: Array | None) -> str:
    """Describe a noise layer in a phrase: as digitising error, independent noise, or fields with a kernel and scale."""
    if layer.measured:
        return "digitising error as measured from replicates"
    if layer.is_pointwise:
        return "independent noise at each landmark"

    kind = f"{layer.type.capitalize()} noise field"
    if layer.is_oriented:
        kind = f"oriented {kind}"
    scale = f"scale {np.mean(layer.scale):.3g}"
    if _is_poorly_determined(scale_error):
        scale += f", {POORLY_DETERMINED}"
    return f"{format_count(len(layer.amplitudes), kind)} ({layer.kernel} kernel, {scale})"


def _describe_kernel(model: Model) -> str:
    """Name the model's kernel and its scale, in a phrase of the form "a ... kernel of scale ..."."""
    return f"a {model.kernel} kernel of scale {model.kernel_scale:.3g}"


def _course_sentences(model: Model, course: Course, clock: Clock) -> list[str]:
    """Return the sentences of the methods that describe a model of series: its span, kernel, bends and any slopes."""
    kernel = _describe_kernel(model) if model.kernel_scale else "no kernel"
    sentences = [
        f"Subjects were followed in {describe_time_span(clock)}. Each started at a random baseline shape, and then "
        f"followed noise in time and a shared momentum, under {kernel} and with "
        f"{format_count(len(course.knots), 'bend')}."
    ]
    if course.slopes is not None:
        sentences.append("Each also had a random slope.")
    return sentences


def _observation_error_sentence(result: ResultFile) -> str:
    """Return a sentence that gives the observation error's sd, and says if it is at its floor or poorly determined."""
    sd = f"a standard deviation of {result.model.observation_sd:.3g}"
    if result.fit and result.fit.at_floor:
        return f"The observation error was held at its lower bound, {sd}."
    if _is_poorly_determined(result.standard_errors.get(OBSERVATION_SD)):
        return f"The observation error had {sd} ({POORLY_DETERMINED})."
    return f"The observation error had {sd}."


def _is_poorly_determined(standard_error: Array | None) -> bool:
    """Tell whether a parameter was estimated, and has some entry for which no error bar holds."""
    return standard_error is not None and not np.isfinite(standard_error).all()


def _simulation_sentence(result: ResultFile) -> str:
    """Return a sentence that says how many shapes were simulated, and whether exactly or by Heun's method."""
    shapes = format_count(result.samples.shape[0], "shape")
    method = "were drawn exactly" if result.model.linearised else "came by Heun's method"
    return f"From this model, {shapes} {method}."


def _estimation_sentences(result: ResultFile) -> list[str]:
    """Say how the model was fitted, or else how the shapes were scored, and what was left out to judge the model."""
    if result.fit:
        outcome = "converged" if result.fit.converged else "DID NOT converge"
        method = _name_fit_method(result)
        sentences = [f"The model was fitted by {method}, which {outcome}. Standard errors are approximate."]
    elif result.model.linearised:
        sentences = ["Log-likelihoods were exact, with no bridges."]
    else:
        sentences = [f"Log-likelihoods were estimated by importance sampling with {result.scheme} bridges."]

    held_out_count = result.held_out.sum()
    if held_out_count:
        sentences.append(f"The fit left out {format_count(held_out_count, 'shape')}, on which it was scored.")
    if result.blur:
        sentences.append(
            f"Being smoother than the least error, they were given white noise of {result.blur:.3g} first."
        )
    if result.courses:
        sentences.append("Kinds of course were compared by cross-validation over subjects, in a linear approximation.")
    return sentences


def _name_fit_method(result: ResultFile) -> str:
    """Name how the model was fitted: by exact maximum likelihood, by matching moments or by Monte Carlo EM."""
    if result.model.linearised:
        return "maximum likelihood, with exact densities and no bridges"
    if result.closure:
        return "matching approximate moments"
    return "Monte Carlo EM on guided bridges"


def _ranking_sentences(result: ResultFile) -> list[str]:
    """Say what the shapes' percentiles rank, and among which shapes."""
    if result.calibrated_shape_count:
        reference = "fitted shapes, each left out by cross-validation"
    elif result.model.linearised:
        reference = "the model's own shapes"
    else:
        reference = "simulated shapes"
    condition = wording_of(result.model).condition
    sentences = [f"Percentiles rank a shape's Mahalanobis distance{condition} among those of {reference}."]

    if result.calibrated_shape_count and not result.clock and result.surface:
        sentences.append(
            "A second ranks its greatest score statistic for a Gaussian dent or bulge, of any place and width."
        )
    if result.registration and np.any(result.registration.partial):
        sentences.append("Partial scans were judged and completed from their displacements along the normals alone.")
    return sentences


def _software_sentence(result: ResultFile) -> str:
    """Return a sentence that gives the version of slddmm, the libraries and the seed that computed the result."""
    software = f"slddmm {result.version}"
    if result.libraries:
        software += f" ({result.libraries})"
    return f"This was computed with {software}, with the seed {parse_stored_seed(result.config)}."
