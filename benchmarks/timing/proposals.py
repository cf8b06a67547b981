"""What does each rung of the bridges' guides save, and what do quick scores? Score real shapes with and without each.

It needs SLDDMM_DATA. A cell gives the milliseconds a shape, and how many of the shapes' bridges collapsed.
"""

import time
from dataclasses import replace

from benchmarks.helpers.real_data import data_folder, table_of
from benchmarks.helpers.script import take_no_arguments
from lddmm_cli import api
from lddmm_cli.core.integrator import Integrator
from lddmm_cli.core.route import Route, bridge_steps
from lddmm_cli.inference.bridges.goal import ShapeGoal
from lddmm_cli.inference.bridges.proposals import ProposalFamily, ProposalLevel
from lddmm_cli.inference.bridges.scores import BridgeOptions, QuickOptions, importance_sample
from lddmm_cli.inference.cross_validation.bending import with_straight_modes
from lddmm_cli.inference.linear.drift import correct_template_for_drift
from lddmm_cli.runtime.workers import one_blas_thread

SHAPES = 24
FULL = BridgeOptions(bridges=64, steps=10, paths=0, max_bridges=1024)  # As fit-em scores
CASES = ("callosum_fit", True), ("hearts", True), ("callosum_fit", False), ("larval_tails", False), ("hands", False)


def cell(model, shapes, options, without=None):
    proposals = ProposalFamily(Route(Integrator(model), bridge_steps(model.time, options.steps)))
    if without is not None and without not in proposals.rungs:
        return ""
    if without is ProposalLevel.TEMPERED:
        options = replace(options, max_bridges=256)  # Too few to temper
    elif without is not None:
        proposals.rungs.remove(without)
    y = shapes.reshape(len(shapes), -1)
    start = time.process_time()
    scores = importance_sample(
        proposals, [ShapeGoal(proposals.route, row) for row in y], list(range(len(y))), y, options, 0
    )
    return f"{1000 * (time.process_time() - start) / len(y):.0f}; {scores.has_collapsed.sum()}"


def compare(name, with_modes):
    config = api.recipe(align="similarity") if with_modes else {"data": {"align": "similarity"}}
    fit = api.fit_linear(api.read_landmarks(table_of(name)).shapes[:65], config)
    model = correct_template_for_drift(with_straight_modes(replace(fit.model, linearised=False)))
    shapes = fit["data/shapes"][:SHAPES]
    cells = [cell(model, shapes, FULL, without) for without in (None, *ProposalLevel)]
    cells.append(cell(model, shapes, QuickOptions(steps=FULL.steps)))
    print(f"| {name}, {'straight modes' if with_modes else 'one layer'} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    take_no_arguments(__doc__)
    data_folder()
    print("| model | all |", " | ".join(f"no {rung.name.lower()}" for rung in ProposalLevel), "| quick |")
    with one_blas_thread():
        for case in CASES:
            compare(*case)
