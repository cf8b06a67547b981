"""Find the keys with which a result's own shapes are read again, as that result had them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..config.loader import parse_stored_keys
from ..io.results.file import ResultFile, is_result, open_result
from ..overrides import Override
from ..prepare.own_frame import alignment_of, find_reflected_names
from ..shapes.alignment.mirror import WHOLE


def keys_for_own_shapes(result: ResultFile) -> dict[str, Any]:
    """Return the keys under `data` that read a result's shapes again from the result itself, as it had them."""
    stored = parse_stored_keys(result.config).get("data") or {}
    keys = {}
    if result.clock:
        keys = {"time": stored.get("time") or result.clock.column, "subject": result.clock.subject}
    if result.samples:
        return keys

    names = ["subject", "replicates", "rater"]
    sides_are_joined = stored.get("side") and stored.get("part", WHOLE) != WHOLE  # Into one shape for each subject
    if result.is_registration:  # It leaves times and the joining of sides to later commands.
        names += ["reflect", "side", "part", "time"]
    elif not sides_are_joined:
        names += ["reflect", "side"]
    keys |= {name: stored[name] for name in names if name in stored}

    alignment = alignment_of(result)
    if alignment.changes_shape:
        keys |= {"slide": alignment.criterion, "part": alignment.part}
    keys |= {"align": alignment.method, "unaligned": True, "drop_closing_point": False}
    if isinstance(keys.get("reflect"), list) or result.registration:  # A list's positions were the first file's.
        keys["reflect"] = find_reflected_names(result) or None
    return keys


def overrides_from_results(paths: Sequence[Path]) -> list[Override]:
    """Return the keys by which the shapes of results keep their alignment, subjects, times and effects.

    There are none unless the paths are one result, or several whose shapes all came from `register`.
    """
    if not (paths and all(map(is_result, paths))):
        return []
    if len(paths) > 1:
        keys = _keys_of_registered_results(paths)
    else:
        with open_result(paths[0]) as result:
            keys = _keys_of_result(result)
    return [Override(key, value, "its own config") for key, value in keys.items()]


def _keys_of_result(result: ResultFile) -> dict[str, Any]:
    """Return the dotted keys with which a result's shapes are read and modelled as that result had them."""
    keys = {f"data.{key}": value for key, value in keys_for_own_shapes(result).items()}
    model = parse_stored_keys(result.config).get("model") or {}
    written_terms = model.get("effects") or ()
    # A model has no nested terms, without which a test would take families for independent shapes.
    are_nested = "/" in str(written_terms)
    if written_terms and (result.is_registration or (result.effects and are_nested)):
        keys["model.effects"] = written_terms
    elif result.effects:
        keys["model.effects"] = list(result.effects.design.terms)
    return keys


def _keys_of_registered_results(paths: Sequence[Path]) -> dict[str, Any]:
    """Return the dotted keys for several results together, or none unless all their shapes came from `register`.

    Each key is that of the first result that has it. Mirror images are given by position, since names may repeat.
    """
    keys: dict[str, Any] = {}
    is_reflected: list[bool] = []
    for path in paths:
        with open_result(path) as result:
            if not result.matching:
                return {}
            keys = _keys_of_result(result) | keys
            reflected_names = set(find_reflected_names(result))
            is_reflected += [name in reflected_names for name in result.names]

    # A range is never taken for the name of a specimen, as a single number might be.
    positions = [f"{row}..{row}" for row, reflected in enumerate(is_reflected, 1) if reflected]
    return keys | {"data.reflect": positions or None}
