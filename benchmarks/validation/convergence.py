"""Is a converged `fit-em` at the maximum? Compare it with runs from other starts, and with its own continuation.

It needs SLDDMM_DATA. Arguments choose among the sets. The objective is the log-likelihood of all the shapes under the
recipe's layers, plus the log prior. It is measured with far more bridges than EM takes, and the same random numbers
for every model.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from benchmarks.helpers.real_data import data_folder, table_of
from benchmarks.helpers.script import chosen_names
from lddmm_cli import api
from lddmm_cli.core.model import radius
from lddmm_cli.core.parallel import Pool
from lddmm_cli.inference.bridges.scores import BridgeOptions, score
from lddmm_cli.inference.em import fit as em
from lddmm_cli.inference.parameters.vector import Parameters, parameter_keys
from lddmm_cli.inference.starting import rough_model
from lddmm_cli.runtime.workers import one_blas_thread
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.stats.descriptive import spread

SETS = "callosum_fit", "apes", "cephalograms"
OTHER_SCALES = (0.15, 1.5), (0.6, 0.3), (1.0, 3.0)  # Of the template's radius
MORE_ITERATIONS = 25
MEASURING = BridgeOptions(bridges=256, steps=10, paths=0, min_ess=40, max_bridges=1024)
NEGLIGIBLE = 2.0  # Nats


def recipe_start(shapes, scales=None):
    """Return the recipe's three layers, with the scales that it would choose or with the given ones."""
    template = shapes.mean(0)
    unit = np.tile(np.eye(shapes.shape[2]), (len(template), 1, 1))
    layers = tuple(api.Layer(unit, radius(template) * scale) for scale in (*(scales or (1, 1)), 0))
    model = api.Model(template, 0 * template, layers, pose=Alignment("rigid", template))
    return rough_model(
        model, parameter_keys(model, ["amplitudes", "observation_sd", *([] if scales else ["scale"])]), shapes
    )


def objective(model, shapes, pool):
    """Return the objective and its Monte Carlo error."""
    scores = score(model, shapes, MEASURING, pool=pool)
    parameters = Parameters(model, parameter_keys(model, ["amplitudes"]), spread(shapes), 0.5)
    total = scores.log_likelihood.sum() - parameters.penalty(parameters.vector(model))
    return total, np.linalg.norm(scores.log_likelihood_se)


def study(name, pool):
    """Print a row for one set, and tell whether another run gained more than is allowed."""
    shapes = api.read_landmarks(table_of(name)).shapes
    shapes = Alignment.fit(shapes, "rigid").transform(shapes)
    start = recipe_start(shapes)
    estimated = parameter_keys(start, ["template", "amplitudes", "scale", "observation_sd"])
    states = []
    fit = em.fit_em(start, shapes, estimated, pool=pool, checkpoint=lambda state, model: states.append(state))
    others = [
        em.fit_em(recipe_start(shapes, scales), shapes, estimated, seed=seed, pool=pool)
        for seed, scales in enumerate(OTHER_SCALES, 1)
    ]
    longer = replace(em.EMOptions(), max_iterations=fit.trace.iterations + MORE_ITERATIONS)
    with patch.object(em, "_has_settled", return_value=False):
        others.append(em.fit_em(start, shapes, estimated, longer, pool=pool, state=states[-1]))
    reached, error = objective(fit.model, shapes, pool)
    gains = [objective(other.model, shapes, pool)[0] - reached for other in others]
    broad = [max(layer.scale for layer in x.model.layers) for x in (fit, *others)]
    cells = [name, f"{fit.converged}, {fit.trace.iterations}", ", ".join(f"{gain:.1f}" for gain in gains[:-1])]
    cells += [f"{gains[-1]:.1f}", f"{error:.1f}", ", ".join(f"{scale:.0f}" for scale in broad)]
    print("|", " | ".join(cells), "|", flush=True)
    return not fit.converged or max(gains) > max(NEGLIGIBLE, 2 * error)


if __name__ == "__main__":
    names = chosen_names(__doc__)
    data_folder()
    print("| set | converged, iterations | gains of other starts | of going on | Monte Carlo error | broad scales |")
    with one_blas_thread(), ThreadPoolExecutor(2) as executor:
        if short := [name for name in names or SETS if study(name, Pool(executor))]:
            sys.exit(f"fit-em stopped short of the maximum on {', '.join(short)}")
