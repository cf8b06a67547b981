"""On each real set in $SLDDMM_DATA/sets, what the recipe that `init` writes gains on a third of the shapes, unseen."""

import logging
import os
from pathlib import Path

import numpy as np

from lddmm_cli import api

MOST_SHAPES = 150


def gain(fit: api.Result, rival: np.ndarray) -> str:
    gains = (fit["log_likelihood"] - rival)[fit["data/held_out"]]
    return f"{gains.mean():.1f} +- {gains.std(ddof=1) / np.sqrt(len(gains)):.1f}"


if __name__ == "__main__" and "SLDDMM_DATA" in os.environ:
    logging.getLogger("lddmm_cli").setLevel(logging.ERROR)
    print("| set | blurred | linear over blend | over PPCA | EM over linear | pilot | variances | converged |")
    for table in sorted(Path(os.environ["SLDDMM_DATA"], "sets").glob("*.csv")):
        if not table.name.endswith(".meta.csv"):
            shapes, config = (
                api.read_landmarks(table).shapes[:MOST_SHAPES],
                api.recipe(align="similarity", holdout=1 / 3),
            )
            fits = linear, em = api.fit_linear(shapes, config), api.fit_em(shapes, config)
            cells = [table.stem, "yes" if "blur" in linear else "no"]
            cells += [gain(linear, linear[f"{x}/log_likelihood"]) for x in ("blend", "ppca")]
            cells += [gain(em, linear["log_likelihood"]), f"{linear['pilot/gain'].mean():.1f}"]
            cells += [
                ", ".join(f"{x['check/model/variances'].sum() / x['check/data/variances'].sum():.2f}" for x in fits)
            ]
            print("|", " | ".join(cells), f"| {all(x.attrs['converged'] for x in fits)} |", flush=True)
