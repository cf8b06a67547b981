"""Find the specimens that a config names, and join their covariates.

An *entry* is what one row of a table of covariates describes: a file, a subject's files of parts, or an outline. It is
one specimen, unless register.sides or register.objects splits it. The entry `k01` then gives `k01/left` and
`k01/right`, or `k01/1`, `k01/2` and so on.
"""

import glob
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..config.schema import DataSpec, RegisterSection
from ..config.specs import Choice
from ..errors import InputError
from ..io.landmarks import Landmarks, format_list
from ..io.origins import Origin
from ..io.readers.files import find_surfaces, surface_kind, surface_names
from ..notices import defer_notices
from ..prepare.covariates.join import join_columns_in_memory
from ..prepare.covariates.table import choose_shapes, select_by_covariates
from ..prepare.reading import with_covariates
from ..values import ConfigKeyError
from .file_notices import give_once
from .label_maps import Reading
from .labels import Part
from .objects import cut_out_objects, note_objects_left_out
from .outlines import read_outlines
from .specimens import SpecimenSource
from .subject_files import group_part_files

# The titles of the covariates that splitting makes
SUBJECT_TITLE = "subject"
SIDE_TITLE = "side"
_IMAGE_TITLE = "image"

_SIDES = ("left", "right")


def find_specimens(
    spec: DataSpec, section: RegisterSection, covariates: object
) -> tuple[Landmarks, list[SpecimenSource]]:
    """Return a table of the chosen specimens' names and covariates, and their sources in the same order.

    `covariates` are any further columns, as a mapping or a data frame. The table's shapes are placeholders.
    """
    _require_one_way_to_use_labels(section)
    entries = _find_entries(spec, section)
    entry_table = _table_of(entries)
    if covariates is not None:
        entry_table = join_columns_in_memory(entry_table, covariates)

    if section.sides or section.objects:
        table, sources = _split_entries(entries, entry_table, spec, section)
    else:
        table = with_covariates(choose_shapes(entry_table, spec), spec, entry_table)
        sources = entries

    source_by_name = {source.name: source for source in sources}
    return table, [source_by_name[name] for name in table.names]


def list_made_columns(section: RegisterSection) -> tuple[str, ...]:
    """List the titles of the covariates that splitting makes. A result must store them, since no table has them."""
    if section.sides:
        return SUBJECT_TITLE, SIDE_TITLE
    return (_IMAGE_TITLE,) if section.objects else ()


def _require_one_way_to_use_labels(section: RegisterSection) -> None:
    """Refuse a config with more than one of the keys that say what the labels of an image are."""
    keys = [f"register.{key}" for key in ("label", "sides", "objects") if getattr(section, key)]
    if section.objects and section.files == "parts":
        keys.append("register.files: parts")
    if len(keys) > 1:
        raise ConfigKeyError(keys[0], f"cannot go with {keys[1]}. Remove one of them")


def _find_entries(spec: DataSpec, section: RegisterSection) -> list[SpecimenSource]:
    """Return a source for each mesh, image or subject in the data's path, or if there are none for each outline."""
    files = find_surfaces(spec.path)
    if not files:
        return [
            SpecimenSource(outline.name, outline.file, points=outline.points, is_closed=outline.is_closed)
            for outline in read_outlines(spec)
        ]

    reading = Reading(section.form, section.threshold, section.use_pixel_size, spec.dim == 2, spec.closed)
    names = surface_names(files)
    files_by_owner = group_part_files(files, names, spec, section, reading)
    if files_by_owner is None:
        return [
            SpecimenSource(name, file, section.label, reading=reading) for name, file in zip(names, files, strict=True)
        ]

    entries = []
    for name, part_files in files_by_owner.items():
        first_file = next(iter(part_files.values()))
        entries.append(SpecimenSource(name, first_file.parent, section.label, reading=reading, part_files=part_files))
    return entries


def _table_of(sources: Sequence[SpecimenSource]) -> Landmarks:
    """Return a table with the sources' names and files, and with placeholders for their shapes."""
    origins = {source.name: Origin(str(source.files[0])) for source in sources}
    return Landmarks(np.zeros((len(sources), 1, 2)), [source.name for source in sources], origins=origins)


def _split_entries(
    entries: list[SpecimenSource], entry_table: Landmarks, spec: DataSpec, section: RegisterSection
) -> tuple[Landmarks, list[SpecimenSource]]:
    """Split the entries into sides or objects, and return the table of the chosen ones, and the sources of all.

    Each has its entry's covariates. An entry's name in data.shapes, data.exclude or data.reflect stands for all of it.
    """
    entry_names = set(entry_table.names)
    excluded = spec.exclude or ()
    entries = [entry for entry in entries if entry.name not in excluded]
    if not entries:
        raise ConfigKeyError("data.exclude", "leaves no shapes")
    sources = _split_sides(entries, section) if section.sides else _split_objects(entries)

    choosing_spec = replace(
        spec,
        shapes=_for_all_of_each_entry(spec.shapes or (), entry_names) or None,
        exclude=tuple(item for item in excluded if item not in entry_names) or None,
        reflect=_for_all_of_each_entry(spec.reflect, entry_names) if isinstance(spec.reflect, tuple) else None,
    )
    table = choose_shapes(_table_of(sources), choosing_spec)
    owners, _, pieces = zip(*(name.rpartition("/") for name in table.names), strict=True)

    used_names = set(owners)
    used_rows = [row for row, name in enumerate(entry_table.names) if name in used_names]
    used_entries = with_covariates(entry_table.take_shapes(used_rows), replace(spec, select=None), entry_table)
    row_by_name = {name: row for row, name in enumerate(used_entries.names)}
    columns = dict(used_entries.take_shapes([row_by_name[owner] for owner in owners]).covariates)

    if section.sides:
        if SIDE_TITLE in columns:
            raise ConfigKeyError("register.sides", f"makes a covariate {SIDE_TITLE!r}, as the table does. Rename that")
        columns.setdefault(SUBJECT_TITLE, owners)
        columns[SIDE_TITLE] = pieces
    else:
        columns.setdefault(_IMAGE_TITLE, owners)

    table = replace(table, covariates={title: list(cells) for title, cells in columns.items()})
    return select_by_covariates(table, spec.conditions), sources


def _for_all_of_each_entry(choice: Choice, entry_names: set[str]) -> Choice:
    """Return a choice in which each entry's name has become a pattern for all the specimens of that entry."""
    return tuple(f"{glob.escape(str(item))}/*" if item in entry_names else item for item in choice)


def _split_sides(entries: list[SpecimenSource], section: RegisterSection) -> list[SpecimenSource]:
    """Return a source for the left organ of each entry, and one for the right."""
    assert section.sides
    unlabelled_names = [entry.name for entry in entries if not entry.part_files and not _is_image(entry.path)]
    if unlabelled_names:
        raise ConfigKeyError("register.sides", f"needs label maps, unlike {format_list(unlabelled_names)}")

    part_name = " or ".join(Part(labels).text for labels in section.sides)
    return [
        entry._replace(name=f"{entry.name}/{side}", labels={part_name: labels})
        for entry in entries
        for side, labels in zip(_SIDES, section.sides, strict=True)
    ]


def _split_objects(entries: list[SpecimenSource]) -> list[SpecimenSource]:
    """Read each entry's image, and return a source for each whole object in it."""
    images = []
    notices_by_file = []
    sources = []
    for entry in entries:
        if not _is_image(entry.path):
            raise ConfigKeyError("register.objects", f"needs label maps, unlike {entry.name}")
        with defer_notices() as notices:
            image = cut_out_objects(entry.path, entry.reading)
        images.append(image)
        notices_by_file.append((entry.files, notices))
        sources += [entry._replace(name=f"{entry.name}/{label}", cut_out=found) for label, found in image.whole.items()]

    give_once(notices_by_file)
    note_objects_left_out(images)
    if not sources:
        raise InputError("the images hold no whole object: each is only a few pixels, or is cut by its image's edge")
    return sources


def _is_image(path: Path) -> bool:
    """Tell whether a file is a picture or a volume."""
    return surface_kind(path) == "image"
