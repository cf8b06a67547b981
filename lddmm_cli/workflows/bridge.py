"""Score shapes or series under a model, rank them, fill them in, and sample the paths that lead to them."""

from dataclasses import replace

import numpy as np

from ..cohorts.scans import are_scans, list_scans, match_scans, with_scans
from ..config.choice import positions
from ..config.loader import Config
from ..config.schema import Bridge
from ..core.model import Model
from ..core.parallel import Pool
from ..inference.bridges.scores import BridgeOptions
from ..inference.bridges.weighted_moments import Scores
from ..inference.cross_sectional import with_matched_momentum
from ..inference.cross_validation.calibration import Calibration
from ..inference.diagnostics.atypicality import Prediction
from ..inference.endpoints import endpoints
from ..inference.families import family_of
from ..inference.setup import Estimate
from ..io.landmarks import Landmarks
from ..io.results.file import ResultFile
from ..io.results.records import Likelihoods
from ..jobs.bridge_checks import check_stored_bridges, check_stored_units
from ..jobs.checks import VARIANCES, check_steps, inherited_checks
from ..jobs.job import Job, store_ranking
from ..jobs.shards import with_own_shapes
from ..model_setup.plan import Given, Needs, Plan
from ..notices import NOT_RUN, Check, warn
from ..prepare.covariates.visits import warn_of_extrapolation
from ..prepare.pipeline import set_up
from ..values import BadKey


def run_bridge(job: Job) -> None:
    section = job.settings.bridge
    family = job.family
    if not job.data.raw.names:  # A shard that has none of the scans
        return with_own_shapes(job).write_empty_part(job.setup.model)
    job, estimate = _keep_targets(job)
    job = with_own_shapes(job)
    if not job.data.raw.names:
        return job.write_empty_part(estimate.model)
    estimate = replace(estimate, registered=bool(job.plan.source.matching))
    model = estimate.model
    data = job.data
    trials = family.step_trials(estimate.model)
    simulated = endpoints(model, job.seed, job.pool, trials)
    with job.writing(model, simulated) as result:
        units = check_stored_units(result)
        job.verify(units)
        uncalibrated = _score_into(result, job, model)
        ranking = family.rank(
            estimate, data.sample, data.aligner, simulated=simulated, scores=uncalibrated, seed=job.seed, pool=job.pool
        )
        scores = ranking.scores
        assert scores
        store_ranking(result, ranking, data.raw)
        result.registration = job.scans and job.scans.record_of(data.raw.names)
        _store_calibration(result, job, estimate)
        result.likelihoods = Likelihoods.of(scores)
        result.completed = Prediction(scores.conditional_mean, scores.conditional_covariance)
        result.path_times = family.path_times(model, data.sample, section.steps)
        if not model.linearised:
            result.miss = scores.miss
            result.scheme = section.scheme
            result.first_bridges = section.bridges
            job.verify(check_steps(trials.error(section.steps), section.steps, "bridge.steps"))
            job.verify(check_stored_bridges(result, units))
        if not job.scans and section.partial not in ("auto", ()):
            warn("bridge.partial is ignored: it is for raw scans, and these are landmarks, whose gaps are known")
        if job.scans and np.any(job.scans.record.partial) and not isinstance(estimate.calibration, Calibration):
            warn(
                "the regions of the predicted parts are far too small: they take the matched points for homologous "
                "landmarks. Only a fit to single shapes with model.calibrate allows for that"
            )
        if not any(check.name == VARIANCES for check in job.checks):
            job.verify(Check(VARIANCES, NOT_RUN, "no fit has checked this very model against data"))


def _store_calibration(result: ResultFile, job: Job, estimate: Estimate) -> None:
    """Store the calibration, which has the fitted shapes in it, only if those are this result's own."""
    if job.setup.tuning and not job.settings.bridge.target:
        result.calibration = estimate.calibration
    elif estimate.calibration:
        result.calibration_size = len(estimate.calibration.shapes)


def run_score(config: Config, given: Given, options: BridgeOptions, seed: int, pool: Pool) -> Scores:
    """Score shapes against a result, with none of the rest that `bridge` stores."""
    plan = Plan.of(config.settings, Needs(data=True), given)
    inherited_checks(plan)
    if are_scans(plan):
        scan_list = list_scans(plan, config.settings)
        plan = with_scans(plan, match_scans(plan, config.settings, scan_list, pool))
    data, setup = set_up(plan)
    estimate = (family := family_of(setup.model)).resolve(setup, data.training)
    scores = Scores.join(family.score(estimate.model, data.sample, options, seed, pool))
    return family.calibrate_scores(
        replace(estimate, registered=bool(plan.source.matching)), data.sample, data.aligner, scores
    )


def bridge_ends(section: Bridge, data: Landmarks) -> tuple[int | None, list[int]]:
    """Return the row of the shape that bridges start from, if not the template, and of those that they lead to."""
    rows = positions(section.target, data.names, "bridge.target") if section.target else [*range(len(data.names))]
    if section.source is None:
        return None, rows
    source, *others = positions((section.source,), data.names, "bridge.source")
    if others or np.isnan(data.shapes[source]).any():
        raise BadKey("bridge.source", "must be one shape, with no missing landmarks")
    if not section.target:
        rows = [row for row in rows if row != source] or rows
    return source, rows


def _keep_targets(job: Job) -> tuple[Job, Estimate]:
    """Resolve the model, and keep only the units of `bridge.target`. The model starts at any `bridge.source`."""
    section = job.settings.bridge
    if section.source is not None and not job.family.can_start_at_shape:
        raise BadKey("bridge.source", "is not for series, whose bridges start at the template. Remove it")
    source, targets = bridge_ends(section, job.data.raw)
    targets = job.family.whole_units(targets, job.data.sample.subjects)
    if source is not None:
        return _start_at(source, targets, job)

    job, estimate = job.resolve()
    data = job.data.take(targets)
    warn_of_extrapolation(data, forecasting=bool(section.forecast))
    return replace(job, data=data), estimate


def _start_at(source: int, targets: list[int], job: Job) -> tuple[Job, Estimate]:
    """Resolve the model with the shape in row `source` as its template, and keep only the `targets`."""
    matches_momentum = job.setup.match_momentum  # If so, it is matched below, from the source.
    job = replace(job, setup=replace(job.setup, match_momentum=False))
    job, estimate = job.resolve()
    sample = job.data.sample
    data = job.data.with_sample(x=sample.x - sample.x[source]).take(targets)
    model = replace(estimate.model, template=sample.shapes[source])
    if matches_momentum:
        model = with_matched_momentum(model, data.sample.adjusted)
    return replace(job, data=data), Estimate(model, estimate.effects)


def _score_into(result: ResultFile, job: Job, model: Model) -> Scores:
    """Paths go to the file as they come, so that only the per-shape scores stay in memory."""
    parts = []
    done = 0
    total = len(job.data.unit_names)
    for part in job.family.score(model, job.data.sample, job.settings.bridge, job.seed, job.pool):
        result.paths.write(part.paths, done, total)
        if part.predicted.size:
            result.guide_predicted.write(part.predicted, done, total)
            result.guide_term.write(part.guiding_term, done, total)
        done += len(part.ess)
        parts.append(replace(part, paths=part.ess[:0], predicted=part.ess[:0], guiding_term=part.ess[:0]))
    return Scores.join(parts)
