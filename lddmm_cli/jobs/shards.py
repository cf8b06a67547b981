"""Choose the shapes that one shard of `bridge` scores, and record where they lie in the whole run, for `merge`.

A shard of `register` records its scans in the same way. A shard has a stretch of the subjects, in order of
appearance. Where no subjects are named, each shape is one.
"""

import hashlib
import json
from dataclasses import replace

import numpy as np

from ..cohorts.scans import ScanList
from ..config.schema import DataSpec
from ..core.arrays import Indices, Integers
from ..core.shard import Shard
from ..io.landmarks import Landmarks
from ..io.lookup import SIZE_TITLES
from ..io.results.records import PartRecord
from ..prepare.data import PreparedData
from ..prepare.symmetry import first_shape_names, measure_asymmetry, restrict_asymmetry
from .job import Job


def restrict_to_shard(job: Job) -> Job:
    """Return a shard's job with only its own shapes, and with a record of their positions in the whole run.

    A job that is no shard is returned as it is.
    """
    shard = job.run.shard
    if not shard:
        return job
    if job.scan_list:  # Only its own scans were matched, so it has no other shapes.
        return replace(job, part=part_record_of_scans(job.data, job.plan.data, job.scan_list))
    return _restrict_landmarks(job, shard)


def _restrict_landmarks(job: Job, shard: Shard) -> Job:
    """Return the job with only the shard's share of the shapes, which were all read as landmarks."""
    data = job.data
    rows = shard.rows_of(data.sample.subjects)
    shard_data = data.take(rows)

    with_all_sides = data.whole_data or data
    part = PartRecord(
        fingerprint=_fingerprint(data.raw, data.sample.random_keys),
        positions=np.array(rows, int),
        asymmetry_positions=_asymmetry_positions(shard_data, job.plan.data, with_all_sides.raw.names),
    )

    # Warnings about the data are the whole run's, and may name any specimen that the merged result will hold.
    names_in_other_parts = set(data.raw.names) - set(shard_data.raw.names)
    specimens = [name for name in job.specimen_names if name not in names_in_other_parts]
    return replace(job, data=shard_data, part=part, specimen_names=specimens)


def part_record_of_scans(data: PreparedData, spec: DataSpec, scan_list: ScanList) -> PartRecord:
    """Return the record of where a shard's shapes, which are its `data`, lie among all the run's raw scans."""
    all_scans = scan_list.all_scans.table
    position_of_scan = {name: position for position, name in enumerate(all_scans.names)}

    names = data.raw.names
    if data.whole_data and spec.joins_sides:
        first_shape_of = first_shape_names(data.whole_data, spec)
        names = [first_shape_of[name] for name in names]

    after_all_scans = len(position_of_scan)  # The position of a visit that is only forecast
    positions = [position_of_scan.get(name, after_all_scans) for name in names]
    return PartRecord(
        fingerprint=_fingerprint(all_scans),
        positions=np.array(positions, int),
        asymmetry_positions=_asymmetry_positions(data, spec, all_scans.names),
        scan_names=scan_list.job_scans.names,
        scan_positions=scan_list.rows,
    )


def _asymmetry_positions(shard_data: PreparedData, spec: DataSpec, all_names: list[str]) -> Indices:
    """Return, for each asymmetry that the part will store, the position of its first shape among `all_names`."""
    no_positions = np.zeros(0, int)
    if not (shard_data.whole_data and shard_data.raw.names):
        return no_positions
    asymmetry = measure_asymmetry(shard_data.whole_data, spec)
    if not asymmetry:
        return no_positions

    shard_asymmetry = restrict_asymmetry(asymmetry, shard_data, spec)
    names = shard_asymmetry.names if shard_asymmetry else []
    if asymmetry.paired_organs:
        first_shape_of = first_shape_names(shard_data.whole_data, spec)
        names = [first_shape_of[name] for name in names]

    position_of = {name: position for position, name in enumerate(all_names)}
    return np.array([position_of[name] for name in names], int)


def _fingerprint(data: Landmarks, coordinate_keys: Integers | None = None) -> str:
    """Return a digest of the whole run's names and covariates, and of any keys that stand for its shapes' coordinates.

    The digests of the input files are not enough, since the data may have come from no file.
    """
    covariates = {title: list(cells) for title, cells in data.covariates.items() if title not in SIZE_TITLES}
    key_list = [] if coordinate_keys is None else coordinate_keys.tolist()
    content = json.dumps([data.names, covariates, key_list])
    return hashlib.sha256(content.encode()).hexdigest()
