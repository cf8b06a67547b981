"""A deformation larger than the landmarks' spacing: what a default fit recovers, and how its likelihoods repeat."""

import logging
import time

import numpy as np

from benchmarks.helpers.script import take_no_arguments
from lddmm_cli import api

TURN = 2 * np.pi * np.arange(20) / 20
ELLIPSE = np.column_stack([np.cos(TURN), 0.6 * np.sin(TURN)])
TRUTH = api.Model(ELLIPSE, 0 * ELLIPSE, (api.Layer(np.full((20, 2), 0.18), 0.45),), 0.01)


def main():
    take_no_arguments(__doc__)
    logging.getLogger("lddmm_cli").setLevel(logging.ERROR)
    shapes = api.simulate(TRUTH, 100)
    linear = api.fit_linear(shapes, {"model": {"observation_sd": 0.01}})
    print(f"linearised: scale {linear.model.layers[0].scale:.3f}; fit-em", dict(linear.summary.rows)["fit-em"])
    for steps in "auto", 40:
        start = time.perf_counter()
        fit = api.fit_em(shapes, {"model": {"observation_sd": 0.01}, "fit_em": {"steps": steps}})
        (layer,) = fit.model.layers
        error = fit["standard_error/noise/0/scale"]
        print(
            f"{fit.attrs['steps']} steps: scale {layer.scale:.3f} +- {error:.3f} of 0.45, amplitudes "
            f"{np.exp(np.log(layer.amplitudes).mean()):.3f} of 0.18, converged {fit.attrs['converged']}, "
            f"bias {fit['e_step/bias']:.2f}, {time.perf_counter() - start:.0f} s",
            flush=True,
        )
    start = time.perf_counter()
    scores = [api.score(TRUTH, shapes[:30], seed=seed) for seed in range(3)]
    values = np.array([x.log_likelihood for x in scores])
    seconds = (time.perf_counter() - start) / 90
    print(
        f"log-likelihood {values.mean():.2f}; between seeds {np.sqrt(values.var(0, ddof=1).mean()):.2f}, stated "
        f"{np.sqrt(np.mean([x.log_likelihood_se**2 for x in scores])):.2f}; {seconds:.2f} s a shape"
    )
    costly = api.score(TRUTH, shapes[:30], api.BridgeOptions(bridges=16384, max_bridges=32768), seed=3).log_likelihood
    shortfall = costly - values.mean(0)
    error = shortfall.std(ddof=1) / np.sqrt(30)
    print(f"with 1024 tempered bridges it is higher by {shortfall.mean():.2f} +- {error:.2f}")


if __name__ == "__main__":
    main()
