"""On each real set in $SLDDMM_DATA/sets, what the recipe that `init` writes gains on a third of the shapes, unseen."""

import logging
import os
import time
from pathlib import Path

import numpy as np
import yaml
from cases import ROOT

from lddmm_cli import api

RIVALS = "blend", "ppca", "linearised"
MOST_SHAPES = 150


def held_out_fit(table: Path) -> api.Result:
    config = yaml.safe_load((ROOT / "sample_data/fit.yaml").read_text())
    config |= {"data": {"align": "similarity"}, "fit_em": {"holdout": 1 / 3}}
    return api.fit_em(api.read_landmarks(table).shapes[:MOST_SHAPES], config)


if __name__ == "__main__" and "SLDDMM_DATA" in os.environ:
    logging.getLogger("lddmm_cli").setLevel(logging.ERROR)
    print("| set |", " | ".join(RIVALS), "| subspace | converged | seconds |")
    for table in sorted(Path(os.environ["SLDDMM_DATA"], "sets").glob("*.csv")):
        if not table.name.endswith(".meta.csv"):
            start, fit = time.perf_counter(), held_out_fit(table)
            gains = [(fit["log_likelihood"] - fit[f"{x}/log_likelihood"])[fit["data/held_out"]] for x in RIVALS]
            cells = [f"{x.mean():.1f} +- {x.std(ddof=1) / np.sqrt(len(x)):.1f}" for x in gains]
            cells += ["yes" if x else "no" for x in ("vary in only" in str(fit.warnings), fit.attrs["converged"])]
            print(f"| {table.stem} |", " | ".join(cells), f"| {time.perf_counter() - start:.0f} |", flush=True)
