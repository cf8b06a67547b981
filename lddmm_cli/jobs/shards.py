"""Choose a shard's own shapes, and record where they lie in the whole run, for `merge`.

A shard has a stretch of the subjects, in order of appearance. Where no subjects are named, each shape is one.
"""

import hashlib
import json
from dataclasses import replace

import numpy as np

from ..cohorts.scans import ScanList
from ..core.shard import Shard
from ..io.landmarks import Landmarks
from ..io.lookup import SIZES
from ..io.results.records import PartRecord
from ..prepare.data import PreparedData
from ..prepare.symmetry import asymmetry_of, first_shapes, of_these_shapes
from .job import Job


def with_own_shapes(job: Job) -> Job:
    """Leave a shard of `bridge` with only its own shapes. A job that is no shard keeps all."""
    if not (shard := job.run.shard):
        return job
    if job.scan_list:  # Only its own were matched.
        return replace(job, part=_part_of_scans(job, job.scan_list))
    return _part_of_landmarks(job, shard)


def _part_of_landmarks(job: Job, shard: Shard) -> Job:
    rows = shard.rows_of(job.data.sample.subjects)
    own = job.data.take(rows)
    as_aligned = job.data.whole or job.data
    part = PartRecord(
        _fingerprint(job.data.raw, job.data.sample.keys),
        np.array(rows, int),
        _asymmetry_positions(job, own, as_aligned.raw.names),
    )
    # Warnings about the data are the whole run's, and may name any specimen that the merged result will hold.
    of_other_parts = set(job.data.raw.names) - set(own.raw.names)
    specimens = [name for name in job.specimens if name not in of_other_parts]
    return replace(job, data=own, part=part, specimens=specimens)


def _part_of_scans(job: Job, scan_list: ScanList) -> PartRecord:
    table = scan_list.whole.table
    places = {name: place for place, name in enumerate(table.names)}
    names = job.data.raw.names
    if job.data.whole and job.plan.data.joins_sides:
        firsts = first_shapes(job.data.whole, job.plan.data)
        names = [firsts[name] for name in names]
    after_all_scans = len(places)  # The place of a visit that is only forecast
    return PartRecord(
        _fingerprint(table),
        np.array([places.get(name, after_all_scans) for name in names], int),
        _asymmetry_positions(job, job.data, table.names),
        scan_names=scan_list.own.names,
        scan_positions=scan_list.rows,
    )


def _asymmetry_positions(job: Job, own: PreparedData, every_name: list[str]) -> np.ndarray:
    """Return, for each asymmetry that the part will store, the place of its first shape among `every_name`."""
    spec = job.plan.data
    if not (own.whole and own.raw.names and (asymmetry := asymmetry_of(own.whole, spec))):
        return np.zeros(0, int)
    kept = of_these_shapes(asymmetry, own, spec)
    names = kept.names if kept else []
    if asymmetry.paired_organs:
        firsts = first_shapes(own.whole, spec)
        names = [firsts[name] for name in names]
    places = {name: place for place, name in enumerate(every_name)}
    return np.array([places[name] for name in names], int)


def _fingerprint(data: Landmarks, keys: np.ndarray | None = None) -> str:
    """Digest the whole run's names, covariates and any `keys` of coordinates, which may have come from no file."""
    given = {title: list(cells) for title, cells in data.covariates.items() if title not in SIZES}
    content = [data.names, given, [] if keys is None else keys.tolist()]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
