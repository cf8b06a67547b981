"""Find the keys with which a result's own shapes are read again, as that result had them."""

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
    if not sides_are_joined:
        names += ["reflect", "side"]
    keys |= {name: stored[name] for name in names if name in stored}

    alignment = alignment_of(result)
    if alignment.changes_shape:
        keys |= {"slide": alignment.criterion, "part": alignment.part}
    keys |= {"align": alignment.method, "unaligned": True, "drop_closing_point": False}
    if result.is_registration and "time" in stored:
        keys["time"] = stored["time"]
    if isinstance(keys.get("reflect"), list) or result.registration:  # A list's positions were the first file's.
        keys["reflect"] = find_reflected_names(result) or None
    return keys


def overrides_from_result(data: Path) -> list[Override]:
    """Return the keys by which a result's shapes keep their alignment, subjects, times and effects.

    A file that is no result has none.
    """
    if not is_result(data):
        return []
    with open_result(data) as result:
        keys = {f"data.{key}": value for key, value in keys_for_own_shapes(result).items()}
        model = parse_stored_keys(result.config).get("model") or {}
        written_terms = model.get("effects") or ()
        # A model has no nested terms, without which a test would take families for independent shapes.
        are_nested = "/" in str(written_terms)
        if written_terms and (result.is_registration or (result.effects and are_nested)):
            keys["model.effects"] = written_terms
        elif result.effects:
            keys["model.effects"] = list(result.effects.design.terms)
    return [Override(key, value, "its own config") for key, value in keys.items()]
