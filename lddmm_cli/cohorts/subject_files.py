"""Decide whether the several files of one subject are its parts, such as organs, or specimens, such as visits.

Each file has an *owner*, which is the subject that it would be a part of, and a *role*, which is what that part would
be called. The file `k01/liver.nii.gz` has the owner k01 and the role liver.
"""

import os
import re
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import combinations, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config.schema import DataSpec, RegisterSection
from ..config.specs import ANY_LABEL, Labels
from ..errors import InputError
from ..io.landmarks import format_list
from ..io.objects.images import Grid
from ..io.readers.files import surface_name
from ..io.readers.path_names import has_digit, name_by_differences, split_words
from ..notices import mute_notices, note, warn
from ..shapes.surfaces.comparison import points_inside_surface
from ..shapes.surfaces.surface import Surface
from ..values import ConfigKeyError, did_you_mean
from .contents import find_part_name
from .label_maps import Reading
from .labels import MAX_AUTOMATIC_PARTS, Part, fold_name, list_chosen_parts, list_parts
from .specimens import SpecimenSource

FilesByOwner = dict[str, dict[str, Path]]  # For each owner, its files by their roles

# A word in a role that tells of an occasion, and so of the same organ again
_OCCASION = re.compile(
    r"(visit|ses|session|scan|run|time|tp|frame|phase|day|week|month|year|rater|rep|baseline|bl|followup|fu|pre|post"
    r"|preop|postop|before|after|ed|es|diastole|systole|inhale|exhale|test|retest)[0-9]*"
)
# The evidence is taken from so many subjects, and so many of each one's files. Round bounds on the cost.
_OWNERS_EXAMINED = 2
_SHAPES_COMPARED = 4
_FILES_TRIED = 12
# Two files show the same organ if they share more than this much of the larger one's volume. A ventricle in systole has
# about a third of its volume in diastole, and parts that were drawn one by one overlap by a few per cent.
_SAME_ORGAN_OVERLAP = 0.15
# The points at which an overlap is measured. A round number, for an error of a few per cent.
_OVERLAP_POINTS = 4000
# How far, in voxels, two grids may be from sharing their voxels' places. It allows for the rounding of headers.
_GRID_TOLERANCE = 0.01


class _Shape(NamedTuple):
    """All that one file holds, as evidence."""

    surface: Surface
    grid: Grid | None
    system: str | None


def group_part_files(
    files: list[Path], names: list[str], spec: DataSpec, section: RegisterSection, reading: Reading
) -> FilesByOwner | None:
    """Return each specimen's files by the names of its parts, or None if every file is a specimen of its own.

    `names` are what the files would be called as specimens. Files are parts if register.files says so, if the chosen
    labels are their names, or if those of one subject share a space and hardly overlap.
    """
    if section.files == "specimens" or (section.objects and not section.files):
        return None

    chosen = [label for labels in _chosen_labels(section) for label in labels]
    by_folder = _group_by_folder(files, names)
    by_prefix = _group_by_prefix(files, names)
    for groups in (by_folder, by_prefix):
        roles = _list_roles(groups)
        are_named = [isinstance(label, str) and find_part_name(label, roles) is not None for label in chosen]
        if any(are_named) and (len(roles) > 1 or all(are_named)):
            return _with_chosen_files(groups, section)

    if section.files == "parts":
        is_flat = not _has_recurring_roles(by_folder) and _has_recurring_roles(by_prefix)
        return _with_chosen_files(by_prefix if is_flat else by_folder, section)

    tells_files_apart = spec.from_names or (spec.side and not section.sides)
    if _has_recurring_roles(by_folder) and not tells_files_apart and _look_like_parts(by_folder, reading):
        return _with_chosen_files(by_folder, section)
    return None


def _chosen_labels(section: RegisterSection) -> tuple[Labels, ...]:
    """Return the labels of each part, or of each side, that the config lists."""
    return section.sides or tuple(part.labels for part in list_chosen_parts(section.label))


def _group_by_folder(files: list[Path], names: list[str]) -> FilesByOwner:
    """Take each file's folder for its owner or, if each file has a folder to itself, the folder above that."""
    folders = [Path(os.path.abspath(file)).parent for file in files]
    distinct_folders = list(dict.fromkeys(folders))
    groups: FilesByOwner = defaultdict(dict)

    if len(distinct_folders) == len(files) and all("/" in name for name in names):
        for file, name in zip(files, names, strict=True):
            owner, _, role = name.rpartition("/")
            groups[owner][role] = file
        return dict(groups)

    owners = dict(zip(distinct_folders, name_by_differences(distinct_folders), strict=True))
    for file, folder in zip(files, folders, strict=True):
        role = _role_of(surface_name(file), owners[folder])
        is_taken = role in groups[owners[folder]]
        groups[owners[folder]][surface_name(file) if is_taken else role] = file
    return dict(groups)


def _role_of(stem: str, owner: str) -> str:
    """Return a file's name without its owner's. Of BIDS's `sub-01_label-liver_mask`, only the label is left."""
    role = stem
    for folder in owner.split("/"):
        role = re.sub(rf"(?<![^\W_]){re.escape(folder)}(?![^\W_])", "", role)
    role = re.sub(r"^[\W_]*label-([^\W_]+)_(mask|dseg|probseg|seg)$", r"\1", role)
    return role.strip("_-. ") or stem


def _group_by_prefix(files: list[Path], names: list[str]) -> FilesByOwner:
    """Take each name up to its first number for the owner, as in `k01_liver`. Empty unless all are named so."""
    groups: FilesByOwner = defaultdict(dict)
    for file, name in zip(files, names, strict=True):
        match = re.fullmatch(r"(.*?[0-9][^\W_]*)[\W_]+(.+)", name)
        if not match or match[2] in groups[match[1]]:
            return {}
        groups[match[1]][match[2]] = file
    return dict(groups) if len(_list_roles(groups)) > 1 else {}


def _list_roles(groups: FilesByOwner) -> list[str]:
    """List the roles that any owner has, once each."""
    return list(dict.fromkeys(role for files in groups.values() for role in files))


def _has_recurring_roles(groups: FilesByOwner) -> bool:
    """Tell whether some owner has several files, and most files have a role that another owner's has too."""
    role_counts = Counter(fold_name(role) for files in groups.values() for role in files)
    recurring_count = sum(count for count in role_counts.values() if count > 1)
    return role_counts.total() > len(groups) and recurring_count > role_counts.total() / 2


def _with_chosen_files(groups: FilesByOwner, section: RegisterSection) -> FilesByOwner:
    """Return each owner with only the files that the config chooses. Refuse a label that is no file's name."""
    roles = _list_roles(groups)
    listing = list_parts(Part((role,)) for role in roles)
    chosen = [label for labels in _chosen_labels(section) for label in labels]
    if not chosen:
        if len(roles) > MAX_AUTOMATIC_PARTS and section.label != ANY_LABEL:
            raise InputError(
                f"each subject's files are its parts, and there are {len(roles)}, which is too many. Choose among them "
                f"by name with register.label: {listing}"
            )
        return groups

    for label in chosen:
        if not find_part_name(label, roles):
            raise ConfigKeyError(
                "register.sides" if section.sides else "register.label",
                f"has {label}, which is no file's name.{did_you_mean(label, roles)} Each subject's files are its "
                f"parts: {listing}. If each file is a specimen, set register.files: specimens",
            )

    chosen_groups = {}
    for owner, files in groups.items():
        own_roles = {find_part_name(label, list(files)) for label in chosen}
        # A subject that has none of the chosen files keeps its others, by which an error can say where it is.
        chosen_groups[owner] = {role: file for role, file in files.items() if role in own_roles} or files
    return chosen_groups


def _look_like_parts(groups: FilesByOwner, reading: Reading) -> bool:
    """Tell from their names and their shapes whether each owner's files are its parts, and say what was decided."""
    roles = _list_roles(groups)
    files_are = f"the files in each folder ({format_list(roles, 3)}) are taken as"
    remedy = "If they are the parts of one specimen, set register.files: parts"

    reason = _evidence_in_names(roles) or _evidence_in_shapes(groups, reading)
    if not reason and len(roles) > len(groups) and not any(map(has_digit, groups)):
        reason = "the folders are few and are named like groups"
    if reason:
        note(f"{files_are} separate specimens, since {reason}. {remedy}")
        return False

    differ_only_in_numbers = len({re.sub("[0-9]", "", fold_name(role)) for role in roles if has_digit(role)}) == 1
    if differ_only_in_numbers and all(map(has_digit, roles)):
        warn(
            f"{files_are} separate specimens, since their names differ only in numbers, although they do not overlap. "
            f"{remedy}; if not, set it to specimens"
        )
        return False

    note(
        f"{files_are} the parts of one specimen, since they share a space and hardly overlap. If each is a specimen, "
        "set register.files: specimens"
    )
    return True


def _evidence_in_names(roles: list[str]) -> str | None:
    """Return the reason why files with these roles are no parts, or None if their names give none."""
    if all(fold_name(role).isdecimal() for role in roles):
        return "their names are only numbers"

    shared_words = set.intersection(*(set(split_words(role)) for role in roles))
    for role in roles:
        words = split_words(role)
        is_numbered_occasion = any(map(_OCCASION.fullmatch, shared_words)) and has_digit(role)
        own_words = [word for word in words if word not in shared_words]
        if not (is_numbered_occasion or (own_words and _OCCASION.fullmatch("".join(own_words)))):
            return None
    return "their names tell of visits or phases"


def _evidence_in_shapes(groups: FilesByOwner, reading: Reading) -> str | None:
    """Return the reason why the owners' files are no parts, from a few of them, or None if they may well be."""
    owners_with_several = (files for files in groups.values() if len(files) > 1)
    pairs: list[tuple[_Shape, _Shape]] = []
    for files in islice(owners_with_several, _OWNERS_EXAMINED):
        pairs += combinations(_read_some(list(files.values()), reading), 2)

    for first, second in pairs:
        if first.surface.dimension != second.surface.dimension or not _share_voxels(first, second):
            return "they lie on different grids"
        if _overlap(first.surface, second.surface) > _SAME_ORGAN_OVERLAP:
            return "they overlap"
    return None if pairs else "they are not masks or meshes of one structure each"


def _read_some(files: list[Path], reading: Reading) -> list[_Shape]:
    """Return the shapes of the first few files that are neither empty nor unusable. Later reading reports those."""
    shapes = []
    for file in files[:_FILES_TRIED]:
        source = SpecimenSource(file.name, file.parent, reading=reading, part_files={file.name: file}, system="RAS")
        with suppress(InputError), mute_notices(), source.open() as specimen:
            shapes.append(_Shape(specimen.surface, specimen.frame.grid, specimen.frame.system))
        if len(shapes) == _SHAPES_COMPARED:
            break
    return shapes


def _share_voxels(first: _Shape, second: _Shape) -> bool:
    """Tell whether two images are cut from one grid, so that their voxels coincide. A mesh suits any grid."""
    if not first.grid or not second.grid or first.system != second.system:
        return True
    d = len(first.grid.shape)
    steps = np.vstack([np.zeros(d), np.eye(d)])
    in_second_grid = second.grid.to_world.inverse()(first.grid.to_world(steps))
    return bool(np.allclose(in_second_grid, steps + np.rint(in_second_grid[0]), rtol=0, atol=_GRID_TOLERANCE))


def _overlap(first: Surface, second: Surface) -> float:
    """Return the volume that two surfaces share over that of the larger, by counting the points of a lattice."""
    low = np.maximum(first.points.min(axis=0), second.points.min(axis=0))
    high = np.minimum(first.points.max(axis=0), second.points.max(axis=0))
    larger_volume = max(abs(first.volume), abs(second.volume))
    if (high <= low).any() or not larger_volume:
        return 0.0

    d = first.dimension
    side = round(_OVERLAP_POINTS ** (1 / d))
    shares = (np.indices((side,) * d).reshape(d, -1).T + 0.5) / side
    points = low + shares * (high - low)
    in_both = points_inside_surface(points, first) & points_inside_surface(points, second)
    return float(in_both.mean() * np.prod(high - low) / larger_volume)
