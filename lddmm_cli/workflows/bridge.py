"""Score shapes under a model, rank them, and sample the paths that lead to them."""

from dataclasses import fields, replace

import h5py

from ..config.loader import Config
from ..core.model import Model
from ..core.route import bridge_steps
from ..inference.bridges.grid import StepTrials
from ..inference.bridges.scores import score_chunks
from ..inference.bridges.weighted_moments import Scores
from ..inference.cross_validation.calibration import Calibration
from ..inference.endpoints import endpoints
from ..inference.ranking import ranked
from ..io.hdf5 import put
from ..io.landmarks import Landmarks
from ..io.results import ResultFile
from ..shapes.sample import Sample
from .diagnostics import warn_of_coarse_steps, warn_of_collapse, warn_of_units, warn_of_unranked
from .inputs.build import FROM_FILES, Given
from .inputs.dataset import bridge_ends
from .inputs.problem import matched
from .job import Job, Run, working
from .series.bridge import bridge_series

_STREAMED = {"paths": "paths", "predicted": "guide/predicted", "guiding_term": "guide/term"}


def run_bridge(config: Config, run: Run, given: Given = FROM_FILES) -> ResultFile:
    with working("bridge", config, run, given) as job:
        (bridge_series if job.problem.timing else _bridge_shapes)(job)
        return job.result()


def _bridge_shapes(job: Job) -> None:
    section = job.config.settings.bridge
    model, calibration, data, sample = _ends(job)
    trials, alignment = StepTrials(model), job.problem.alignment
    assert alignment
    simulated = endpoints(model, job.seed, job.pool, trials)
    other_units = warn_of_units(data.shapes, simulated.shapes)
    with job.writing(model, data, simulated, calibration) as file:
        scores = _score_into(file, job, model, sample)
        put(file, {"data/shift": sample.shift if job.problem.study.design else None})
        unusual, verdict = ranked(model, sample, simulated, alignment, calibration, job.seed)
        if verdict:
            scores = verdict.of_scores(scores)
            put(file, {"data/fitted": verdict.fitted})
            warn_of_unranked(unusual.percentile, data.names)
        put(file, {x.name: getattr(scores, x.name) for x in fields(scores) if x.name not in _STREAMED})
        put(file, {"atypicality": unusual, "times": [0, *bridge_steps(model.time, section.steps).cumsum()]})
        file.attrs.update(scheme=section.scheme, bridges=section.bridges)

        warn_of_coarse_steps(trials.error(section.steps), section.steps, "bridge.steps")
        other_scheme = "" if section.scheme == "filtered" else ", or use bridge.scheme: filtered"
        remedy = f"Raise model.observation_sd, or bridge.max_bridges{other_scheme}"
        warn_of_collapse(scores, data.names, "Check the units first" if other_units else remedy)


def _ends(job: Job) -> tuple[Model, Calibration | None, Landmarks, Sample]:
    """The model, which starts at `bridge.source` if one is named, its calibration, and the shapes to bridge to."""
    source, rows = bridge_ends(job.config.settings.bridge, job.data)
    every, targets = job.problem.study.sample, job.data.take(rows)
    if source is None:
        return *job.problem.whole(job.seed, job.pool), targets, every.take(rows)
    sample = replace(every, x=every.x - every.x[source]).take(rows)
    model = replace(replace(job.problem, match=False).whole(job.seed, job.pool)[0], template=every.shapes[source])
    return matched(model, sample.adjusted) if job.problem.match else model, None, targets, sample


def _score_into(file: h5py.File, job: Job, model: Model, sample: Sample) -> Scores:
    """Paths go to the file as they come, so that only the per-shape scores stay in memory."""
    section, shift, parts, done = job.config.settings.bridge, sample.shift, [], 0
    for part in score_chunks(model, sample.adjusted, section, job.seed, job.pool):
        part = part.shifted(shift[done : done + len(part.ess)], bridge_steps(model.time, section.steps))
        for name, path in _STREAMED.items():
            values = getattr(part, name)
            if values.size or name == "paths":
                dataset = file.require_dataset(path, (len(shift), *values.shape[1:]), float)
                dataset[done : done + len(values)] = values
        done += len(part.ess)
        parts.append(replace(part, **dict.fromkeys(_STREAMED, part.ess[:0])))
    return Scores.join(parts)
