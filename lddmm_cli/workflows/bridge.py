"""Score shapes or series under a model, rank them, fill them in, and sample the paths that lead to them.

A *bridge* is a path of the model that is steered towards a shape, its *target*. See "Bridges and likelihood" in
docs/methods/inference.md.
"""

from dataclasses import replace

import numpy as np

from ..cohorts.scan_matching import match_scans, with_matched_scans
from ..cohorts.scans import has_raw_scans, list_scans
from ..config.choice import resolve_choice
from ..config.loader import Config
from ..config.schema import BridgeSection
from ..core.model import Model
from ..core.parallel import Pool
from ..inference.bridges.scores import BridgeOptions
from ..inference.bridges.weighted_moments import Scores
from ..inference.cross_sectional import with_matched_momentum
from ..inference.cross_validation.calibration import Calibration
from ..inference.diagnostics.atypicality import Prediction
from ..inference.endpoints import simulate_endpoints
from ..inference.families import family_of
from ..inference.setup import Estimate
from ..io.landmarks import Landmarks
from ..io.results.file import ResultFile
from ..io.results.records import Likelihoods
from ..jobs.bridge_checks import check_stored_bridges, check_stored_units
from ..jobs.checks import check_steps, inherit_checks
from ..jobs.job import Job
from ..jobs.ranking import store_ranking
from ..jobs.shards import restrict_to_shard
from ..model_setup.plan import InMemoryInputs, Plan, TaskNeeds
from ..notices import NOT_RUN, VARIANCES_CHECK, Check, warn
from ..prepare.covariates.visits import warn_of_extrapolation
from ..prepare.pipeline import set_up_data_and_model
from ..values import ConfigKeyError


def run_bridge(job: Job) -> None:
    """Score and rank the job's shapes, or one shard's share of them, predict their gaps, and write the result."""
    if not job.data.raw.names:  # A shard that has none of the scans
        restrict_to_shard(job).write_empty_part(job.setup.model)
        return

    job, estimate = _resolve_for_targets(job)
    job = restrict_to_shard(job)
    if not job.data.raw.names:  # A shard that has none of the targets
        job.write_empty_part(estimate.model)
        return

    estimate = replace(estimate, is_registered=bool(job.plan.source.matching))
    _write_bridges(job, estimate)


def _write_bridges(job: Job, estimate: Estimate) -> None:
    """Score and rank all the shapes that the job has left, and write the result with its checks."""
    section = job.settings.bridge
    family = job.family
    model = estimate.model
    data = job.data
    step_trials = family.step_trials(model)
    simulated = simulate_endpoints(model, job.seed, job.pool, step_trials)

    with job.writing(model, simulated) as result:
        units_check = check_stored_units(result)
        job.record_checks(units_check)

        uncalibrated = _score_and_store_paths(result, job, model)
        ranking = family.rank(
            estimate, data.sample, data.aligner, simulated=simulated, scores=uncalibrated, seed=job.seed, pool=job.pool
        )
        scores = ranking.scores
        assert scores

        store_ranking(result, ranking, data.raw)
        result.registration = job.scans.record_of(data.raw.names) if job.scans else None
        _store_calibration(result, job, estimate)
        result.likelihoods = Likelihoods.from_scores(scores)
        result.completed = Prediction(scores.conditional_mean, scores.conditional_covariance)
        result.path_times = family.path_times(model, data.sample, section.steps)

        if not model.linearised:
            result.miss = scores.miss
            result.scheme = section.scheme
            result.first_bridges = section.bridges
            job.record_checks(check_steps(step_trials.error(section.steps), section.steps, "bridge.steps"))
            job.record_checks(check_stored_bridges(result, units_check))

        _warn_of_partial_scans(job, estimate)
        if not job.scans and "register.label" in job.config.overridden:
            warn("register.label is ignored: it is for raw scans, and these are landmarks")
        if not any(check.name == VARIANCES_CHECK for check in job.checks):
            job.record_checks(Check(VARIANCES_CHECK, NOT_RUN, "no fit has checked this very model against data"))


def run_score(config: Config, given: InMemoryInputs, options: BridgeOptions, seed: int, pool: Pool) -> Scores:
    """Return the scores of some shapes under a result's model, with none of the rest that `bridge` stores.

    `given` holds the result, and the shapes unless the config names their files. Raw scans are matched first.
    """
    plan = Plan.of(config.settings, TaskNeeds(data=True), given)
    inherit_checks(plan)  # For its warnings
    if has_raw_scans(plan):
        scan_list = list_scans(plan, config.settings)
        scans = match_scans(plan, config.settings, scan_list, pool)
        plan = with_matched_scans(plan, scans)

    data, setup = set_up_data_and_model(plan)
    family = family_of(setup.model)
    estimate = family.resolve(setup, data.training)
    scores = Scores.join(family.score(estimate.model, data.sample, options, seed=seed, pool=pool))

    estimate = replace(estimate, is_registered=bool(plan.source.matching))
    return family.calibrate_scores(estimate, data.sample, data.aligner, scores)


def find_source_and_targets(section: BridgeSection, data: Landmarks) -> tuple[int | None, list[int]]:
    """Find the shapes of the `data` that `bridge.source` and `bridge.target` name. Refuse a source that has gaps.

    Returns
    -------
    source
        The row of the shape that bridges start from, or None if they start from the template.
    targets
        The rows that bridges lead to. By default those are all but the source, unless that is the only shape.
    """
    if section.target:
        targets = resolve_choice(section.target, data.names, "bridge.target")
    else:
        targets = list(range(len(data.names)))
    if section.source is None:
        return None, targets

    source, *further_sources = resolve_choice((section.source,), data.names, "bridge.source")
    if further_sources or np.isnan(data.shapes[source]).any():
        raise ConfigKeyError("bridge.source", "must be one shape, with no missing landmarks")

    if not section.target:
        all_but_source = [row for row in targets if row != source]
        if all_but_source:
            targets = all_but_source
    return source, targets


def _resolve_for_targets(job: Job) -> tuple[Job, Estimate]:
    """Resolve the model on all the data, and return the job with only the units of `bridge.target`, and the estimate.

    The estimate's model starts at any `bridge.source`.
    """
    section = job.settings.bridge
    if section.source is not None and not job.family.can_start_at_shape:
        raise ConfigKeyError("bridge.source", "is not for series, whose bridges start at the template. Remove it")

    source, targets = find_source_and_targets(section, job.data.raw)
    targets = job.family.whole_units(targets, job.data.sample.subjects)
    if source is not None:
        return _resolve_from_source(job, source, targets)

    job, estimate = job.resolve_model()
    data = job.data.take(targets)
    warn_of_extrapolation(data, forecasting=bool(section.forecast))
    return replace(job, data=data), estimate


def _resolve_from_source(job: Job, source: int, targets: list[int]) -> tuple[Job, Estimate]:
    """Return the job with only the `targets`, and an estimate whose template is the shape in row `source`."""
    matches_momentum = job.setup.match_momentum  # If so, it is matched below, from the source.
    job = replace(job, setup=replace(job.setup, match_momentum=False))
    job, estimate = job.resolve_model()

    # The source has the effects of its own covariates in it, so the targets' are measured from those.
    sample = job.data.sample
    data = job.data.with_sample(x=sample.x - sample.x[source]).take(targets)

    model = replace(estimate.model, template=sample.shapes[source])
    if matches_momentum:
        model = with_matched_momentum(model, data.sample.adjusted_shapes)
    return replace(job, data=data), Estimate(model, estimate.effects)


def _score_and_store_paths(result: ResultFile, job: Job, model: Model) -> Scores:
    """Score the job's sample, and return the scores without their paths and their guidance.

    Those go to the `result` as they come, so that only a few numbers for each shape stay in memory.
    """
    unit_count = len(job.data.unit_names)
    first_row = 0
    chunk_scores = []
    for scores in job.family.score(model, job.data.sample, job.settings.bridge, seed=job.seed, pool=job.pool):
        result.paths.write(scores.paths, first_row, unit_count)
        if scores.predicted.size:
            result.guide_predicted.write(scores.predicted, first_row, unit_count)
            result.guide_term.write(scores.guiding_term, first_row, unit_count)
        first_row += len(scores.ess)

        empty = scores.ess[:0]
        chunk_scores.append(replace(scores, paths=empty, predicted=empty, guiding_term=empty))
    return Scores.join(chunk_scores)


def _store_calibration(result: ResultFile, job: Job, estimate: Estimate) -> None:
    """Store the calibration, which has the fitted shapes in it, if those are this result's own, and else its size."""
    if job.setup.tuning and not job.settings.bridge.target:
        result.calibration = estimate.calibration
    elif estimate.calibration:
        result.calibration_size = len(estimate.calibration.shapes)


def _warn_of_partial_scans(job: Job, estimate: Estimate) -> None:
    """Warn if `bridge.partial` is given for landmarks, or if partial scans are completed without a calibration."""
    if not job.scans:
        if job.settings.bridge.partial not in ("auto", ()):
            warn("bridge.partial is ignored: it is for raw scans, and these are landmarks, whose gaps are known")
    elif np.any(job.scans.record.partial) and not isinstance(estimate.calibration, Calibration):
        warn(
            "the regions of the predicted parts are far too small: they take the matched points for homologous "
            "landmarks. Only a fit to single shapes with model.calibrate allows for that"
        )
