"""Score shapes under a model, rank them, and sample the paths that lead to them."""

from dataclasses import fields, replace

import h5py

from ..config.loader import Config
from ..core.model import Model
from ..inference.atypicality import atypicality
from ..inference.bridges.grid import StepTrials, bridge_steps
from ..inference.bridges.scores import score_chunks
from ..inference.bridges.tally import Scores
from ..inference.checks import endpoints
from ..io.hdf5 import put
from ..io.landmarks import Landmarks
from ..io.results import ResultFile
from .cautions import warn_of_coarse_steps, warn_of_collapse
from .inputs.build import FROM_FILES, Given
from .inputs.dataset import bridge_ends
from .inputs.problem import matched
from .job import Job, Run, working

_STREAMED = {"paths": "paths", "predicted": "guide/predicted", "guiding_term": "guide/term"}


def run_bridge(config: Config, run: Run, given: Given = FROM_FILES) -> ResultFile:
    section = config.settings.bridge
    with working("bridge", config, run, given) as job:
        model, data = _ends(job)
        trials, frame = StepTrials(model), job.problem.frame
        assert frame
        simulated = endpoints(model, job.seed, job.pool, trials)
        with job.writing(model, data, simulated) as file:
            scores = _score_into(file, job, model, data)
            unusual = atypicality(data.shapes, simulated, model.observation_sd, frame, job.seed)
            put(file, {"atypicality": unusual, "times": [0, *bridge_steps(model.time, section.steps).cumsum()]})
            file.attrs.update(scheme=section.scheme, bridges=section.bridges)

            warn_of_coarse_steps(trials.error(section.steps), section.steps, "bridge.steps")
            other_scheme = "" if section.scheme == "filtered" else ", or use bridge.scheme: filtered"
            warn_of_collapse(scores, data.names, f"bridge.max_bridges{other_scheme}")
        return job.result()


def _ends(job: Job) -> tuple[Model, Landmarks]:
    """The model, which starts at `bridge.source` if one is named, and the shapes to bridge to."""
    source, targets = bridge_ends(job.config.settings.bridge, job.data)
    if source is None:
        return job.problem.start(), targets
    model = replace(replace(job.problem, match=False).start(), template=source)
    return matched(model, targets.shapes) if job.problem.match else model, targets


def _score_into(file: h5py.File, job: Job, model: Model, data: Landmarks) -> Scores:
    """Paths go to the file as they come, so that only the per-shape scores stay in memory."""
    parts, done = [], 0
    for part in score_chunks(model, data.shapes, job.config.settings.bridge, job.seed, job.pool):
        for name, path in _STREAMED.items():
            values = getattr(part, name)
            if values.size or name == "paths":
                dataset = file.require_dataset(path, (len(data.names), *values.shape[1:]), float)
                dataset[done : done + len(values)] = values
        done += len(part.ess)
        parts.append(replace(part, **dict.fromkeys(_STREAMED, part.ess[:0])))
    scores = Scores.join(parts)
    put(file, {x.name: getattr(scores, x.name) for x in fields(scores) if x.name not in _STREAMED})
    return scores
