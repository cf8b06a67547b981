"""The state of a fit, kept beside its output until the fit is done."""

import logging
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ..errors import InputError
from .hdf5 import put, reading_hdf5, writing_hdf5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Checkpoint:
    """`fingerprint` says, for each thing that decides a run's numbers, what it was."""

    path: Path
    fingerprint: dict[str, str]

    def save(self, state: Any) -> None:
        with writing_hdf5(self.path) as file:
            file.attrs.update(self.fingerprint)
            put(file, state)

    def load(self, kind: Any) -> Any:
        """The dataclass of this `kind` that was saved, or None if nothing was."""
        if not self.path.exists():
            return None
        remedy = "Remove it, or run without --resume, to start again"
        try:
            with reading_hdf5(self.path) as file:
                for what, value in self.fingerprint.items():
                    if file.attrs[what] != value:
                        raise InputError(f"{self.path} is from a run with different {what}. {remedy}")
                values = [file[field.name][()] for field in fields(kind)]
        except (OSError, KeyError, RuntimeError):
            raise InputError(f"the checkpoint {self.path} is damaged. {remedy}") from None
        log.info("resuming from %s", self.path)
        return kind(*(value if value.ndim else value.item() for value in values))

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
