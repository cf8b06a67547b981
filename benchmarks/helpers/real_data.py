"""Find the real samples, in the folder that SLDDMM_DATA names."""

import logging
import os
import sys
from pathlib import Path

from benchmarks.helpers.script import say_skipped

# Absolute, since scripts work in folders of their own. It means nothing unless `has_data` holds.
DATA = Path(os.environ.get("SLDDMM_DATA", "")).absolute()


def has_data(part: str = "") -> bool:
    """Tell whether the real data are there. If not, say that the script, or this `part` of it, is skipped."""
    if not os.environ.get("SLDDMM_DATA"):
        say_skipped("SLDDMM_DATA does not name the folder of real data", part)
        return False
    if not DATA.is_dir():
        sys.exit(f"SLDDMM_DATA names {DATA}, which is no folder")
    return True


def data_folder() -> Path:
    """Return the folder, or stop with a word on why. A script that has its data shows no notes or warnings."""
    if not has_data():
        sys.exit()
    logging.getLogger("lddmm_cli").setLevel(logging.ERROR)
    return DATA


def table_of(name: str) -> Path:
    """Return the landmark table of a real set, in whichever subfolder it lies."""
    tables = [data_folder() / part / f"{name}.csv" for part in ("", "sets", "more")]
    for table in tables:
        if table.exists():
            return table
    sys.exit(f"{DATA} has no set {name}")
