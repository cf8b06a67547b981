"""On real sets as they are, what the recipe that `init` writes gains on a third of the shapes, unseen.

It needs SLDDMM_DATA. Arguments choose among the sets, and `flow` is shapes that are simulated from the flow.
"""

import sys
import time

import numpy as np

from benchmarks.helpers.real_data import data_folder, table_of
from benchmarks.helpers.script import chosen_names
from lddmm_cli import api
from lddmm_cli.stats.regression import MeanEstimate

MOST_SHAPES = 150
MORE = "otoliths", "hearts", "mouse_molars"


def from_the_flow():
    """Draw outlines whose landmarks move by about half their spacing, in part by three modes that the flow bends."""
    turn = 2 * np.pi * np.arange(12) / 12
    ellipse = np.column_stack([np.cos(turn), 0.6 * np.sin(turn)])
    truth = api.Model(ellipse, 0 * ellipse, (api.Layer(np.full((12, 2), 0.08), 0.5),), 0.02)
    return api.simulate(truth.with_modes(np.random.default_rng(0).normal(size=(3, 24))), MOST_SHAPES)


def gain(fit, rival):
    return MeanEstimate.of((fit["log_likelihood"] - rival)[fit["data/held_out"]])


def bent_parts(model):
    if model.linearised:
        return "nothing"
    return "all" if model.straight_modes is None else "layers"


def compare(name):
    """Print a row for one set, and tell whether fit-em is behind by both half a nat and two standard errors."""
    shapes = from_the_flow() if name == "flow" else api.read_landmarks(table_of(name)).shapes[:MOST_SHAPES]
    config = api.recipe(align="similarity", holdout=1 / 3)
    linear = api.fit_linear(shapes, config)
    start = time.perf_counter()
    em = api.fit_em(shapes, config)
    seconds = time.perf_counter() - start
    over_linear = gain(em, linear["log_likelihood"])
    cells = [name, gain(linear, linear["blend/log_likelihood"]), gain(linear, linear["ppca/log_likelihood"])]
    cells += [over_linear, bent_parts(em.model)]
    cells += [f"{linear['pilot/gain'].mean():.1f}", em.attrs["converged"], len(em["trace/objective"])]
    print("|", " | ".join(map(str, cells)), f"| {em['e_step/bias']:.2f} | {seconds:.0f} |", flush=True)
    return over_linear.mean < -max(0.5, 2 * over_linear.standard_error)


if __name__ == "__main__":
    names = chosen_names(__doc__)
    sets = sorted(table.stem for table in (data_folder() / "sets").glob("*.csv") if len(table.suffixes) == 1)
    print("| set | linear over blend | over PPCA | EM over it | bent | pilot | converged | iterations | bias | s |")
    if behind := [name for name in names or [*sets, *MORE, "flow"] if compare(name)]:
        sys.exit(f"fit-em is behind fit-linear on {', '.join(behind)}")
