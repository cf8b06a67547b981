"""How a result stores tables of covariates, and the effects that were fitted to them."""

import re
from urllib.parse import unquote

import h5py

from ..shapes.design import Design, Effects, Table
from .hdf5 import put


def put_table(file: h5py.File, path: str, table: Table) -> None:
    """A dataset of text for each column, in order."""
    if table:
        group = file.create_group(path, track_order=True)
        put(group, {_escaped(title): list(cells) for title, cells in table.items()})


def _escaped(title: str) -> str:
    """HDF5 takes a slash, or a dot alone, for a part of the path."""
    return re.sub(r"[%/\x00]|^\.$", lambda match: f"%{ord(match[0]):02X}", title).encode(errors="replace").decode()


def get_table(file: h5py.File, path: str, rows: int | None = None) -> Table:
    return {unquote(name): cells.asstr()[:rows].tolist() for name, cells in file.get(path, {}).items()}


def put_effects(file: h5py.File, effects: Effects) -> None:
    design = effects.design
    columns = [column.label for column in design.columns]
    put(file, {"model/effects": effects.moves, "effects": {"terms": list(design.terms), "columns": columns}})
    put_table(file, "effects/covariates", design.covariates)


def get_effects(file: h5py.File) -> Effects | None:
    if "model/effects" not in file:
        return None
    design = Design(tuple(file["effects/terms"].asstr()[()]), get_table(file, "effects/covariates"))
    moves = file["model/effects"][()]
    if moves.shape != (len(design.columns), *file["model/template"].shape):
        raise ValueError("its effects do not fit its terms")
    return Effects(design, moves)
