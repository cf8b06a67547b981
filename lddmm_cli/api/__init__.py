"""Fit, test, simulate and score shapes from Python. This is the whole public surface of the package.

Each function runs the same code as the command of its name, and gives the same numbers. Most return a `Result`, which
holds in memory what the command would have written. `docs/reference/python.md` is the guide.

`fitting.py` has the calls that make a model, `studies.py` those that test and classify, and `scoring.py` those that use
a model. `arguments.py` turns their arguments into a config, and `result.py` and `contents.py` define a `Result`.

Examples
--------
The examples of the other docstrings go on from these lines. They draw 40 pentagons in smooth noise, and fit a model.

>>> from pathlib import Path
>>> import numpy as np
>>> from lddmm_cli import api
>>> angles = 2 * np.pi * np.arange(5) / 5
>>> pentagon = np.column_stack([np.cos(angles), np.sin(angles)])
>>> noise = api.Layer(amplitudes=np.full((5, 2), 0.08), scale=0.8)
>>> model = api.Model(pentagon, momentum=np.zeros((5, 2)), layers=(noise,), observation_sd=0.02)
>>> shapes = api.simulate(model, samples=40, seed=1)
>>> table = {"sex": ["f", "m"] * 20}
>>> shapes[1::2, 0, 0] += 0.5  # In males, the first landmark lies further out.
>>> fit = api.fit_linear(shapes, holdout=0.2)
>>> fit.template.shape
(5, 2)
"""

from ..core.model import Layer, Model
from ..errors import ComputationError, InputError
from ..inference.bridges.scores import BridgeOptions
from ..io.readers import read_landmarks
from .fitting import fit_em, fit_linear, fit_moments, recipe, register
from .result import Result, load_model, open_result
from .scoring import bridge, compare, merge, score, simulate
from .studies import anova, anova_result, classify

__all__ = [
    "BridgeOptions",
    "ComputationError",
    "InputError",
    "Layer",
    "Model",
    "Result",
    "anova",
    "anova_result",
    "bridge",
    "classify",
    "compare",
    "fit_em",
    "fit_linear",
    "fit_moments",
    "load_model",
    "merge",
    "open_result",
    "read_landmarks",
    "recipe",
    "register",
    "score",
    "simulate",
]
