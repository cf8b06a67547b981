"""Find the real samples, in the folder that SLDDMM_DATA names."""

import logging
import os
import sys
from pathlib import Path


def data_folder():
    """Return the folder, or stop with a word on why. A script that has its data shows no notes or warnings."""
    if "SLDDMM_DATA" not in os.environ:
        print(f"{Path(sys.argv[0]).name} is skipped: SLDDMM_DATA does not name the folder of real data")
        sys.exit()
    logging.getLogger("lddmm_cli").setLevel(logging.ERROR)
    return Path(os.environ["SLDDMM_DATA"]).absolute()


def table_of(name):
    folder = data_folder()
    return next(path for part in ("", "sets", "more") if (path := folder / part / f"{name}.csv").exists())
