"""Compare the two bridge schemes on 40 shapes from each of three models, at 20 steps and 1024 bridges."""

import time
from dataclasses import replace

import numpy as np

from benchmarks.helpers.cases import ROOT, model_of
from benchmarks.helpers.script import take_no_arguments
from lddmm_cli.api import BridgeOptions, score, simulate

MODELS = {
    "2 landmarks": model_of(ROOT / "tests/data/reference/lagrangian_2d.yaml"),
    "ellipses": replace(model_of(ROOT / "configs/paper/ellipses.yaml"), observation_sd=0.01),
    "77 landmarks": model_of(ROOT / "sample_data/generate.yaml"),
}


def main():
    take_no_arguments(__doc__)
    for name, model in MODELS.items():
        shapes = simulate(model, 40)
        for scheme in "filtered", "gradient-flow":
            options = BridgeOptions(scheme, 1024, min_ess=0, paths=0)
            score(model, shapes[:1], options)  # Compiles.
            start = time.perf_counter()
            scores = score(model, shapes, options)
            print(
                f"{name}, {scheme}: median ESS {np.median(scores.ess):.0f}, miss {scores.miss.mean():.3f}, "
                f"log-likelihood {scores.log_likelihood.mean():.2f}, {time.perf_counter() - start:.2f} s"
            )


if __name__ == "__main__":
    main()
