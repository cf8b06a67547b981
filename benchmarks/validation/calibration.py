"""Do 95% intervals cover 95% of the time, and are the percentiles of shapes from the model uniform?"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from scipy import stats

from benchmarks.helpers.script import take_no_arguments
from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.parallel import Pool
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.diagnostics.atypicality import simulated_atypicality
from lddmm_cli.inference.em.fit import fit_em
from lddmm_cli.inference.endpoints import simulate_endpoints
from lddmm_cli.inference.moments.fit import fit_moments
from lddmm_cli.inference.parameters.kind import Key
from lddmm_cli.inference.parameters.vector import parameter_keys
from lddmm_cli.inference.starting import rough_model
from lddmm_cli.shapes.alignment.procrustes import Alignment

TEMPLATE = np.array([[1.3, 0.2], [0.4, 0.8], [-1.1, 0.6], [-1.0, -0.5], [0.4, -1.1]])
AMPLITUDES = np.array([[0.15, 0.09], [0.08, 0.14], [0.11, 0.11], [0.16, 0.08], [0.09, 0.15]])
TRUTH = Model(TEMPLATE, np.zeros((5, 2)), (Layer(AMPLITUDES, 0.9),), observation_sd=0.02)
SHAPES = 200


def coverage(method: str, data_sets: int, pool: Pool) -> dict[str, np.ndarray]:
    """For each kind of parameter, `(data sets, parameters)`: 1 if covered, 0 if not, NaN if undetermined."""
    covered = defaultdict(list)
    noise = parameter_keys(TRUTH, ["amplitudes", "scale"])
    for seed in range(data_sets):
        shapes = simulate(TRUTH, SHAPES, 100, seed)
        start = rough_model(replace(TRUTH, template=shapes.mean(0)), noise, shapes)
        fit = (fit_em if method == "fit-em" else fit_moments)(
            start, shapes, [Key("template"), *noise], seed=seed, pool=pool
        )
        for key, error in fit.standard_errors.items():
            gap = np.abs(key.value(fit.model) - key.value(TRUTH))
            covered[key.name].append(np.where(np.isinf(error), np.nan, gap < 1.96 * error).ravel())
    return {name: np.array(rows) for name, rows in covered.items()}


def percentiles(data_sets: int, pool: Pool) -> np.ndarray:
    alignment = Alignment("none", TEMPLATE)
    return np.concatenate(
        [
            simulated_atypicality(
                simulate(TRUTH, 20, 100, seed), simulate_endpoints(TRUTH, seed, pool), alignment, seed
            ).percentile
            for seed in range(data_sets)
        ]
    )


if __name__ == "__main__":
    take_no_arguments(__doc__)
    with ThreadPoolExecutor() as executor:
        for method in "fit-em", "fit-moments":
            for name, rows in coverage(method, 100, Pool(executor, 2)).items():
                each = np.nanmean(rows, axis=0)
                print(
                    f"{method} {name}: covered {np.nanmean(rows):.1%} (each parameter {each.min():.0%} to "
                    f"{each.max():.0%}); undetermined {np.isnan(rows).mean():.1%}"
                )
        found = percentiles(100, Pool(executor, 2))
        print(
            f"percentiles of {len(found)} shapes: {np.mean(found > 95):.1%} above 95, "
            f"{np.mean(found > 99):.1%} above 99; "
            f"Kolmogorov-Smirnov p = {stats.kstest(found / 100, 'uniform').pvalue:.2f}"
        )
