"""How a result stores what a model of series has beside its layers."""

from dataclasses import asdict, fields

import h5py
import numpy as np

from ..core.model import Course, Model
from ..inference.longitudinal.prediction import VisitCalibration
from ..shapes.clock import Clock
from .hdf5 import put


def put_course(file: h5py.File, model: Model) -> None:
    if course := model.course:
        parts = {"knots": course.knots, "slopes": course.slopes, "pivot": course.pivot, "error": course.error}
        put(file, {"model": {"course": parts, "bends": model.bends}})


def get_course(file: h5py.File) -> Course | None:
    if "model/course" not in file:
        return None
    return Course(**{name: dataset[()] for name, dataset in file["model/course"].items()})


def put_clock(file: h5py.File, clock: Clock) -> None:
    file.create_group("clock").attrs.update(asdict(clock))


def get_clock(file: h5py.File) -> Clock | None:
    if "clock" not in file:
        return None
    return Clock(**{name: np.asarray(value).tolist() for name, value in file["clock"].attrs.items()})


def get_series_calibration(file: h5py.File) -> VisitCalibration | None:
    if "calibration/score" not in file:
        return None
    return VisitCalibration(*(file["calibration"][field.name][()] for field in fields(VisitCalibration)))
