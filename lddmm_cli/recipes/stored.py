"""Find the keys with which a result's own shapes are read again, as that result had them."""

from pathlib import Path
from typing import Any

from ..config.loader import stored_keys
from ..io.results.file import ResultFile, is_result, open_result
from ..overrides import Override
from ..prepare.own_frame import alignment_of, mirrored_names
from ..shapes.alignment.mirror import WHOLE


def own_data(result: ResultFile) -> dict[str, Any]:
    """Give the keys under `data` that read a result's shapes again from the result itself, as it had them."""
    stored = stored_keys(result.config).get("data") or {}
    clock = result.clock
    keys = {"time": stored.get("time") or clock.column, "subject": clock.subject} if clock else {}
    if result.samples:
        return keys
    if stored.get("side") and stored.get("part", WHOLE) != WHOLE:  # Each subject's sides are one shape by now.
        stored = {key: x for key, x in stored.items() if key not in ("side", "reflect")}
    kept = {key: stored[key] for key in ("subject", "replicates", "rater", "reflect", "side") if key in stored}
    if (alignment := alignment_of(result)).reshapes:
        kept |= {"slide": alignment.criterion, "part": alignment.part}
    keys |= kept | {"align": alignment.method, "unaligned": True, "drop_closing_point": False}
    if result.is_registration and "time" in stored:
        keys["time"] = stored["time"]
    if isinstance(keys.get("reflect"), list) or result.registration:  # A list's positions were the first file's.
        keys["reflect"] = mirrored_names(result) or None
    return keys


def as_analysed(data: Path) -> list[Override]:
    """A result's shapes keep their alignment, subjects, times and effects."""
    if not is_result(data):
        return []
    with open_result(data) as result:
        keys = {f"data.{key}": value for key, value in own_data(result).items()}
        written = (stored_keys(result.config).get("model") or {}).get("effects") or ()
        if result.is_registration and written:
            keys["model.effects"] = written
        elif result.effects:
            # The model has no nested terms, without which a test would take families for independent shapes.
            keys["model.effects"] = written if "/" in str(written) else list(result.effects.design.terms)
    return [Override(key, value, "its own config") for key, value in keys.items()]
