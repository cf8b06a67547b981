"""Say how a cohort's parts are stored in a result, and find the same parts in further scans."""

from ..config.schema import RegisterSection, Settings
from ..errors import InputError
from ..io.landmarks import format_list
from ..io.results.records import MatchingRecord
from .cohort import SampledSpecimen
from .specimens import ANY_LABEL, LabelChoice


def labels_for_scans(settings: Settings, matching: MatchingRecord) -> LabelChoice:
    """Return the labels to read from each scan: those that the config chooses, or else those of the fit's cohort."""
    if settings.register.label:
        return settings.register.label
    if matching.labels == [ANY_LABEL]:
        return ANY_LABEL
    if not matching.labels:
        return None

    parts = []
    for joined_labels in matching.labels:
        parts.append(tuple(int(label) for label in joined_labels.split("+")))
    return tuple(parts)


def conform_to_cohort(
    name: str, scan: SampledSpecimen, matching: MatchingRecord, labels: LabelChoice
) -> SampledSpecimen:
    """Return the scan with its parts numbered as the fit's cohort's. Refuse one of another dimension or other parts."""
    d = len(matching.linear)
    if scan.dimension != d:
        raise InputError(f"{name} is {scan.dimension}-D, and the fit is {d}-D")

    part_count = matching.matcher.parts.max() + 1
    if part_count == 1 and len(scan.labels) <= 1:
        return scan
    if isinstance(labels, tuple) and len(labels) == part_count and scan.labels:
        return scan.renumber_parts(labels)

    if scan.labels:
        scan_labels = f"the labels {format_list(part_labels[0] for part_labels in scan.labels)}"
    else:
        scan_labels = "no labels"
    noun = "parts" if part_count > 1 else "part"
    raise InputError(
        f"{name} has {scan_labels}, but the cohort's scans had {part_count} labelled {noun}. Give label "
        "maps, and choose or join their labels with --set register.label, which may be `any`"
    )


def labels_of_parts(specimen: SampledSpecimen) -> list[str]:
    """Return the text by which a result records each part of a label map, such as "10+49" for two joined labels."""
    return ["+".join(map(str, labels)) for labels in specimen.labels]


def labels_for_matching(section: RegisterSection, specimen: SampledSpecimen) -> list[str]:
    """Return the text from which `labels_for_scans` finds a cohort's parts again. `specimen` is any of that cohort."""
    if section.label == ANY_LABEL:
        return [ANY_LABEL]
    if section.label or len(specimen.labels) > 1:
        return labels_of_parts(specimen)
    return []  # A mask's one label need not be the same in further scans.
