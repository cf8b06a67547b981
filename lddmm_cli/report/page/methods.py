"""Write a paragraph for a paper's methods, from what a result stores."""

import numpy as np

from ...config.loader import stored_data, stored_seed
from ...core.arrays import Array
from ...core.model import Course, Layer, Model
from ...inference.parameters.kind import Key
from ...inference.parameters.lengths import OBSERVATION_SD
from ...io.results.file import ResultFile
from ...shapes.alignment.mirror import WHOLE
from ...shapes.alignment.sliding import CRITERIA
from ...stats.anova import RESIDUAL, Anova
from ...stats.clock import Clock
from ...views.wording import wording_of
from ..series import span_words
from ..summary import POORLY_DETERMINED, counted, joined

_SOURCE = "Arnaudon, Holm, Pai and Sommer, 2017"


def methods(result: ResultFile) -> str:
    libraries = f" ({x})" if (x := result.libraries) else ""
    seed = stored_seed(result.config)
    software = f"This was computed with slddmm {result.version}{libraries}, with the seed {seed}."
    return " ".join(
        [
            *_data(result),
            *(_tests(result.anova) if result.anova else ()),
            *_model(result, result.model),
            *_work(result),
            software,
        ]
    )


def _data(result: ResultFile) -> list[str]:
    if result.samples:
        return []
    data = result.landmarks()
    alignment = result.alignment
    n, N, d = (shapes := data.shapes[~data.empty]).shape
    subjects = len(np.unique(result.subjects[~data.empty]))
    missing = np.isnan(shapes[..., 0]).sum()
    whose = f", from {counted(subjects, 'subject')}" if subjects < n else ""
    gaps = f", with {counted(missing, 'landmark')} missing" if missing else ""
    found = [f"The data were {counted(n, 'shape')} of {N} landmarks in {d}-D{whose}{gaps}."]
    if result.matching:
        found.append(
            "The landmarks were the vertices of the cohort's mean surface, deformed onto each specimen by non-rigid "
            "iterative closest points."
        )
    if forecasts := data.empty.sum():
        found.append(
            f"From them, {counted(forecasts, 'further visit')} {'was' if forecasts == 1 else 'were'} forecast."
        )
    if alignment and alignment.removes:
        found.append(f"Procrustes superimposition removed their {alignment.removes}.")
    else:
        found.append("They were not superimposed.")
    if alignment and alignment.criterion:
        sliding = counted(len(data.topology.sliders) + len(data.topology.surface), "semilandmark")
        found.append(f"Of the landmarks, {sliding} slid to the mean shape by {CRITERIA[alignment.criterion]}.")
    if result.asymmetry and alignment:
        organs = result.asymmetry.paired_organs
        part = (stored_data(result.config).part or WHOLE) if organs else alignment.part
        sides = "left and right organs" if organs else f"symmetric objects, with {len(data.topology.pairs)} pairs"
        found.append(f"They were {sides}" + ("." if part == WHOLE else f", of which the {part} part was analysed."))
    return found


def _tests(found: Anova) -> list[str]:
    return (_effects(found) if found.terms else []) + [
        f"Asymmetry was tested by a Procrustes ANOVA of individual and side, with {found.permutations} random "
        "changes of sign or side within individuals."
    ] * bool(found.symmetry)


def _effects(found: Anova) -> list[str]:
    terms = joined([row["term"] for row in found.terms])
    errors = [f"{row['error']} for {row['term']}" for row in found.terms if row["error"] != RESIDUAL]
    sentences = [
        f"The effects of {terms} were tested by Procrustes ANOVA, with type {found.type} sums of squares and "
        f"{found.permutations} random rearrangements of the reduced model's residuals.",
        *([f"The error term of F was {joined(errors)}."] if errors else []),
        "A wild bootstrap, which allows for unequal variances and repeated shapes, tested each term in Euclidean and "
        "in Mahalanobis distance, and the lesser p value was adjusted for both.",
        "Tests at single landmarks were adjusted by Westfall and Young's step-down maximum.",
    ]
    if found.pairwise:
        sentences.append("So were those between pairs of groups. Disparity was measured as Procrustes variance.")
    return sentences


def _model(result: ResultFile, model: Model) -> list[str]:
    errors = result.standard_errors
    parts = [
        _layer(layer, errors.get(Key("scale", i))) + (" in time" if layer.in_time else "")
        for i, layer in enumerate(model.layers)
    ]
    if model.mode_count:
        parts.append(f"{counted(model.mode_count, 'mode')} learned from shapes")
    found = [f"Shapes were modelled as stochastic large deformations of a template ({_SOURCE}), with {joined(parts)}."]
    if model.linearised:
        found.append("The model was linearised about its noise-free path.")
    elif model.straight_modes is not None:
        found.append("The modes moved the landmarks in straight lines, and the other noise by the flow.")
    if (clock := result.clock) and model.course:
        found += _course(model, model.course, clock)
    elif model.moving:
        found.append(f"A momentum drove them, under a {model.kernel} kernel of scale {model.kernel_scale:.3g}.")
    if np.isfinite(model.tails):
        found.append(f"Their variation had Student tails with {round(model.tails, 1):g} degrees of freedom.")
    sd = f"a standard deviation of {model.observation_sd:.3g}"
    if result.fit and result.fit.at_floor:
        found.append(f"The observation error was held at its lower bound, {sd}.")
    elif _is_open(errors.get(OBSERVATION_SD)):
        found.append(f"The observation error had {sd} ({POORLY_DETERMINED}).")
    else:
        found.append(f"The observation error had {sd}.")
    if model.pose:
        found.append(f"The likelihood ignored {model.pose.ignored}.")
    if effects := result.effects:
        found.append(f"The mean shape depended linearly on {joined(list(effects.design.terms))}.")
    return found


def _course(model: Model, course: Course, clock: Clock) -> list[str]:
    kernel = f"a {model.kernel} kernel of scale {model.kernel_scale:.3g}" if model.kernel_scale else "no kernel"
    found = [
        f"Subjects were followed in {span_words(clock)}. Each started at a random baseline shape, and then followed "
        f"noise in time and a shared momentum, under {kernel} and with {counted(len(course.knots), 'bend')}."
    ]
    return found + (["Each also had a random slope."] if course.slopes is not None else [])


def _is_open(standard_error: Array | None) -> bool:
    return standard_error is not None and not np.isfinite(standard_error).all()


def _layer(layer: Layer, scale_error: Array | None) -> str:
    if layer.measured:
        return "digitising error as measured from replicates"
    if layer.pointwise:
        return "independent noise at each landmark"
    kind = f"{'oriented ' if layer.oriented else ''}{layer.type.capitalize()} noise field"
    scale = f"scale {np.mean(layer.scale):.3g}"
    if _is_open(scale_error):
        scale += f", {POORLY_DETERMINED}"
    return f"{counted(len(layer.amplitudes), kind)} ({layer.kernel} kernel, {scale})"


def _work(result: ResultFile) -> list[str]:
    linear = result.model.linearised
    if result.samples:
        how = "were drawn exactly" if linear else "came by Heun's method"
        return [f"From this model, {counted(result.samples.shape[0], 'shape')} {how}."]
    if linear and not result.fit:
        found = ["Log-likelihoods were exact, with no bridges."]
    elif not result.fit:
        found = [f"Log-likelihoods were estimated by importance sampling with {result.scheme} bridges."]
    else:
        how = "matching approximate moments" if result.closure else "Monte Carlo EM on guided bridges"
        how = "maximum likelihood, with exact densities and no bridges" if linear else how
        outcome = "converged" if result.fit.converged else "DID NOT converge"
        found = [f"The model was fitted by {how}, which {outcome}. Standard errors are approximate."]
    if held := result.held_out.sum():
        found.append(f"The fit left out {counted(held, 'shape')}, on which it was scored.")
    if result.blur:
        found.append(f"Being smoother than the least error, they were given white noise of {result.blur:.3g} first.")
    among = "the model's own shapes" if linear else "simulated shapes"
    among = "fitted shapes, each left out by cross-validation" if result.calibrated else among
    if result.courses:
        found.append("Kinds of course were compared by cross-validation over subjects, in a linear approximation.")
    given = wording_of(result.model).condition
    found.append(f"Percentiles rank a shape's Mahalanobis distance{given} among those of {among}.")
    if result.calibrated and not result.clock and result.surface:
        found.append(
            "A second ranks its greatest score statistic for a Gaussian dent or bulge, of any place and width."
        )
    if (matches := result.registration) and np.any(matches.partial):
        found.append("Partial scans were judged and completed from their displacements along the normals alone.")
    return found
