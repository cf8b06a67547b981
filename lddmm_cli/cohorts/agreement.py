"""Check that a cohort's specimens have the same parts, and settle by which labels each of those is found."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from ..config.specs import ANY_LABEL, Labels
from ..errors import InputError
from ..io.landmarks import format_list
from ..values import ConfigKeyError, did_you_mean
from .labels import (
    ALTERNATIVE_SIGN,
    LabelChoice,
    Part,
    PartLabels,
    as_label,
    fold_name,
    list_chosen_parts,
    list_parts,
)

# The most labels that an error lists for one specimen. Chosen for looks.
_MAX_LABELS_SHOWN = 10


class _Naming:
    """Which names go with which numbers, over all the label maps of a cohort."""

    def __init__(self, structures_by_specimen: Sequence[PartLabels]) -> None:
        self.spellings: dict[str, str] = {}  # The first spelling of each folded name
        self.names_by_number: defaultdict[int | str, set[str]] = defaultdict(set)
        self.numbers_by_name: defaultdict[str, set[int | str]] = defaultdict(set)
        for structures in structures_by_specimen:
            for (number,), name in structures:
                if name:
                    self.spellings.setdefault(fold_name(name), name)
                    self.names_by_number[number].add(fold_name(name))
                    self.numbers_by_name[fold_name(name)].add(number)

    def has_moved(self, number: int | str) -> bool:
        """Tell whether a name that this number has in some files has another number in others."""
        return any(len(self.numbers_by_name[name]) > 1 for name in self.names_by_number[number])

    def settle(self, part: Part, *, is_chosen: bool) -> Part:
        """Return a specimen's part as the whole cohort knows it. `is_chosen` says that the config gave its labels.

        A part that has one name and one number in all the files is known by both. Otherwise it is known by its name,
        unless it has none or was chosen by number.
        """
        label = part.labels[0]
        if len(part.labels) > 1 or (is_chosen and fold_name(part.name) == str(label)):
            return part
        if isinstance(label, str):
            return part if is_chosen else self._known_by_name(part.name)

        names = self.names_by_number[label]
        if len(names) == 1 and not self.has_moved(label):
            name = self.spellings[min(names)]
            return Part((f"{as_label(name)}{ALTERNATIVE_SIGN}{label}",), name)
        if part.name and not is_chosen:
            return self._known_by_name(part.name)
        return Part((label,))

    def _known_by_name(self, name: str) -> Part:
        """Return the part of this name, spelt as the first file to have it spells it."""
        spelling = self.spellings.setdefault(fold_name(name), name)
        return Part((as_label(spelling),), spelling)


def settle_parts(
    names: list[str], own_parts: Sequence[PartLabels], structures: Sequence[PartLabels], choice: LabelChoice
) -> tuple[PartLabels, list[PartLabels]]:
    """Return the parts of a cohort, and those of each specimen in its own order, as the whole cohort knows them.

    A specimen may lack some parts, and one that has others is refused. Where there is only one part, its label may be
    anything. A cohort of plain meshes or outlines has no parts.

    Parameters
    ----------
    names
        The specimens' names.
    own_parts, structures
        For each specimen, the parts that were read from it, and all that its label map has.
    choice
        The user's choice of labels.
    """
    naming = _Naming(structures)
    chosen = list_chosen_parts(choice)
    if chosen:
        _require_same_names(names, own_parts, structures, naming)

    settled = list(own_parts)
    if not (isinstance(choice, dict) or choice == ANY_LABEL):
        settled = [tuple(naming.settle(part, is_chosen=bool(chosen)) for part in parts) for parts in own_parts]

    usual_parts = _commonest_parts(settled)
    if len(usual_parts) < len(chosen) and len(chosen) > 1:
        raise _absent_parts_error(chosen, own_parts, structures)

    usual_labels = _labels_of(usual_parts)
    kinds = []
    for parts in settled:
        has_only_usual_parts = bool(parts) and _labels_of(parts) <= usual_labels
        kinds.append(_describe_parts(usual_parts if has_only_usual_parts else parts))
    require_one_kind(names, kinds, verb="have", remedy="Choose with register.label, or name")
    return usual_parts or _choose_single_part(settled, own_parts, is_chosen=bool(chosen)), settled


def require_one_kind(names: list[str], kinds: list[str], *, verb: str, remedy: str) -> None:
    """Refuse the specimens whose kind, such as "3-D", is not the commonest. `verb` and `remedy` word the error."""
    usual_kind, _ = Counter(kinds).most_common(1)[0]
    exceptions = [f"{name} ({kind})" for name, kind in zip(names, kinds, strict=True) if kind != usual_kind]
    if exceptions:
        raise InputError(
            f"most specimens {verb} {usual_kind}, but not {format_list(exceptions)}. {remedy} them in data.exclude"
        )


def _labels_of(parts: PartLabels) -> frozenset[Labels]:
    """Return what identifies some parts, whatever their order and however their names are spelt."""
    return frozenset(part.labels for part in parts)


def _commonest_parts(parts_by_specimen: Sequence[PartLabels]) -> PartLabels:
    """Return the parts that most specimens have, in the order of the first to have them.

    All those with a single part count together, as the empty tuple.
    """
    several_parts = [parts if len(parts) > 1 else () for parts in parts_by_specimen]
    commonest, _ = Counter(map(_labels_of, several_parts)).most_common(1)[0]
    return next(parts for parts in several_parts if _labels_of(parts) == commonest)


def _choose_single_part(
    settled: Sequence[PartLabels], own_parts: Sequence[PartLabels], *, is_chosen: bool
) -> PartLabels:
    """Return what stands for the one part of every specimen: the first one's, without its name if others differ."""
    rows = [row for row, parts in enumerate(settled) if parts]
    if not rows:
        return ()
    if is_chosen or len({settled[row][0].name for row in rows}) == 1:
        return settled[rows[0]]
    return (Part(own_parts[rows[0]][0].labels),)


def _describe_parts(parts: PartLabels) -> str:
    """Return "one part", or else words that list several parts."""
    if len(parts) <= 1:
        return "one part"
    texts = [part.text for part in parts]
    return f"the labels {format_list(texts, _MAX_LABELS_SHOWN)}"


def _absent_parts_error(
    chosen: PartLabels, own_parts: Sequence[PartLabels], structures: Sequence[PartLabels]
) -> ConfigKeyError:
    """Return the error for `chosen` parts that many specimens lack, which lists what the label maps do have."""
    absent = [part for part in chosen if any(part.labels not in _labels_of(parts) for parts in own_parts)]
    problem = f"names {list_parts(Part(part.labels) for part in absent)}, which many specimens lack"

    present = {structure.text: structure for found in structures for structure in found}
    if present:
        spelling_by_folded = {text.lower(): text for text in present}
        first_label = absent[0].labels[0]
        is_unknown_name = isinstance(first_label, str) and fold_name(first_label) not in map(fold_name, present)
        hint = did_you_mean(first_label, spelling_by_folded) if is_unknown_name else ""
        problem += f".{hint} The labels that there are: {list_parts(present.values())}"
    return ConfigKeyError("register.label", problem)


def _require_same_names(
    names: list[str], own_parts: Sequence[PartLabels], structures: Sequence[PartLabels], naming: _Naming
) -> None:
    """Refuse a part that was chosen by numbers which mean one structure in some files, and another in others."""
    examples: defaultdict[Labels, dict[frozenset[str], str]] = defaultdict(dict)
    for name, parts, found in zip(names, own_parts, structures, strict=True):
        for part in parts:
            named = [x for x in found if x.labels[0] in part.labels and x.name and not fold_name(x.name).isdecimal()]
            if named and any(map(naming.has_moved, part.labels)):
                meaning = frozenset(fold_name(structure.name) for structure in named)
                examples[part.labels].setdefault(meaning, f"{list_parts(named)} in {name}")

    for labels, example_by_meaning in examples.items():
        if len(example_by_meaning) > 1:
            raise InputError(
                f"the files number their structures differently: label {Part(labels).text} is "
                f"{', but '.join(list(example_by_meaning.values())[:2])}. Choose the labels by name"
            )
