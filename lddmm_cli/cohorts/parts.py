"""Say how a cohort's parts are stored in a result, and read further scans as that cohort was read."""

from collections.abc import Sequence
from dataclasses import replace

from ..config import yaml_text
from ..config.loader import parse_stored_settings, settings_to_tree
from ..config.parsers import split_labels
from ..config.schema import RegisterSection, Settings
from ..config.specs import ANY_LABEL, Labels
from ..errors import InputError
from ..io.results.records import MatchingRecord
from .cohort import SampledSpecimen
from .labels import LabelChoice, Part, PartLabels, fold_name, list_chosen_parts, list_parts

# The keys of the section `register` that say what an image's labels are. One that is given replaces all of a fit's.
_LABEL_KEYS = ("label", "sides", "objects")
# The keys that further scans take from a fit's cohort, each unless it is given
_READING_KEYS = ("threshold", "use_pixel_size", "form")


class _EveryLabel(tuple[Labels, ...]):
    """Mark the labels of a cohort's parts as all that its files had, so that a further scan may have no others."""


def labels_of_parts(specimen: SampledSpecimen) -> list[str]:
    """Return what a result calls each part: its name, or else its labels, such as "10+49" for two that are joined."""
    return [part.text for part in specimen.labels]


def labels_for_matching(section: RegisterSection, specimen: SampledSpecimen) -> list[str]:
    """Return the text from which `labels_for_scans` finds a cohort's parts again. `specimen` is any of that cohort.

    Each part is written as register.label takes it, such as "10+49" or "west|1". A name from the config comes before
    an equals sign.
    """
    if section.label == ANY_LABEL:
        return [ANY_LABEL]
    if not section.label and len(specimen.labels) <= 1:
        return []  # A mask's one label need not be the same in further scans.

    texts = []
    for part in specimen.labels:
        joined_labels = "+".join(map(str, part.labels))
        texts.append(f"{part.name}={joined_labels}" if isinstance(section.label, dict) else joined_labels)
    return texts


def reading_for_matching(section: RegisterSection, specimens: Sequence[SampledSpecimen]) -> str:
    """Return, as the YAML of a config, the keys with which a cohort of these `specimens` was read."""
    is_in_millimetres = any(specimen.is_in_pixels is False for specimen in specimens)
    keys = settings_to_tree(replace(section, use_pixel_size=is_in_millimetres))
    return yaml_text.dump({"register": {key: keys[key] for key in (*_LABEL_KEYS, *_READING_KEYS) if key in keys}})


def section_for_scans(settings: Settings, matching: MatchingRecord) -> RegisterSection:
    """Return the section `register` by which further scans are read: the config's keys, and else those of the fit."""
    given = settings.register
    stored = _stored_section(matching)
    inherited_keys = [key for key in _READING_KEYS if getattr(given, key) is None]
    if not _says_what_labels_are(given):
        inherited_keys += ["sides", "objects"]

    inherited = {key: getattr(stored, key) for key in inherited_keys}
    return replace(given, **inherited, label=labels_for_scans(settings, matching))


def labels_for_scans(settings: Settings, matching: MatchingRecord) -> LabelChoice:
    """Return the labels to read from each scan: those that the config chooses, or else those of the fit's cohort."""
    fitted_parts = _fitted_parts(matching)
    if _says_what_labels_are(settings.register):
        return _in_fitted_order(settings.register.label, fitted_parts)
    if matching.labels == [ANY_LABEL]:
        return ANY_LABEL
    if not fitted_parts:
        return None

    if all(part.name for part in fitted_parts):
        return {part.name: part.labels for part in fitted_parts}
    labels = tuple(part.labels for part in fitted_parts)
    took_every_label = bool(matching.reading) and not _stored_section(matching).label
    return _EveryLabel(labels) if took_every_label else labels


def conform_to_cohort(
    name: str, scan: SampledSpecimen, matching: MatchingRecord, labels: LabelChoice, *, may_lack_parts: bool = False
) -> SampledSpecimen:
    """Return the scan with its parts numbered as the fit's cohort's. Refuse one of another dimension or other parts.

    `labels` are those that `labels_for_scans` gave. `may_lack_parts` is for a scan that the user declared partial.
    """
    d = len(matching.linear)
    if scan.dimension != d:
        raise InputError(f"{name} is {scan.dimension}-D, and the fit is {d}-D")

    part_count = matching.matcher.parts.max() + 1
    if part_count == 1 and len(scan.labels) <= 1:
        return scan

    fitted_parts = _fitted_parts(matching)
    requested_parts = list_chosen_parts(labels)
    own_parts = scan.structures or scan.labels
    scan_has = f"{name} has the labels {list_parts(own_parts)}" if own_parts else f"{name} has no labels"
    cohort_had = f"the cohort's scans had {list_parts(fitted_parts) if part_count > 1 else 'one part'}"

    if len(requested_parts) != part_count or not scan.labels:
        raise InputError(
            f"{scan_has}, but {cohort_had}. Give label maps, and choose or join their labels with --set "
            "register.label, which may be `any`"
        )
    if isinstance(labels, _EveryLabel) and len(scan.structures) > len(scan.labels):
        raise InputError(
            f"{scan_has}, but {cohort_had}. Say which of its labels make up those parts, in that order, with --set "
            "register.label"
        )
    if len(scan.labels) < part_count and not may_lack_parts:
        raise InputError(
            f"{scan_has}, but {cohort_had}. Segment it as they were, or say which of its labels make up those parts "
            "with --set register.label. If it shows only some of the organ, give --partial"
        )

    parts = []
    for requested, fitted in zip(requested_parts, fitted_parts, strict=True):
        parts.append(Part(requested.labels, fitted.text))
    return scan.renumber_parts(tuple(parts))


def _says_what_labels_are(section: RegisterSection) -> bool:
    """Tell whether a config has any of the keys that choose labels, or that make specimens of them."""
    return any(getattr(section, key) is not None for key in _LABEL_KEYS)


def _stored_section(matching: MatchingRecord) -> RegisterSection:
    """Return the keys with which a fit's cohort was read. A result that stores none has its pictures in pixels."""
    if not matching.reading:
        return RegisterSection(use_pixel_size=False)
    return parse_stored_settings(matching.reading).register


def _fitted_parts(matching: MatchingRecord) -> PartLabels:
    """Return the parts that `labels_for_matching` wrote into a fit."""
    parts = []
    for text in matching.labels:
        name, _, joined_labels = text.rpartition("=")
        parts.append(Part(split_labels(joined_labels), name))
    return tuple(parts)


def _in_fitted_order(choice: LabelChoice, fitted_parts: PartLabels) -> LabelChoice:
    """Put each chosen part that is named as one of the fit's in that one's place, and the rest in their order."""
    chosen = list_chosen_parts(choice)
    if len(chosen) != len(fitted_parts) or not chosen:
        return choice

    fitted_names = [fold_name(part.text) for part in fitted_parts]
    named = {fold_name(part.text): part for part in chosen if not fold_name(part.text).isdecimal()}
    placed = [named.pop(name, None) for name in fitted_names]
    others = iter(part for part in chosen if part not in placed)
    ordered = [part or next(others) for part in placed]
    if isinstance(choice, dict):
        return {part.name: part.labels for part in ordered}
    return tuple(part.labels for part in ordered)
