"""Python has the limits of a config, and leaves the program that calls it as it was."""

import logging
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
from support import pentagon

from lddmm_cli import api
from lddmm_cli.config.loader import config_from_mapping
from lddmm_cli.inference.em.fit import EMOptions
from lddmm_cli.inference.linear.fit import LinearOptions
from lddmm_cli.inference.moments.search import MomentOptions
from lddmm_cli.notices import mute_notices, warn


@pytest.mark.parametrize(
    ("kind", "section", "key", "value"),
    [
        (api.BridgeOptions, "bridge", "scheme", "guided"),
        (api.BridgeOptions, "bridge", "steps", 0),
        (api.BridgeOptions, "bridge", "steps", 2.5),
        (api.BridgeOptions, "bridge", "bridges", 0),
        (api.BridgeOptions, "bridge", "paths", -1),
        (api.BridgeOptions, "bridge", "gain", float("nan")),
        (EMOptions, "fit_em", "bridges", 1),
        (LinearOptions, "fit_linear", "tolerance", 0),
        (MomentOptions, "fit_moments", "optimiser", "newton"),
    ],
)
def test_options_and_configs_refuse_the_same(kind, section, key, value):
    with pytest.raises(api.InputError, match=f"{key} must be") as in_python:
        kind(**{key: value})
    with pytest.raises(api.InputError) as in_config:
        config_from_mapping({section: {key: value}})
    assert str(in_config.value).endswith(str(in_python.value).removeprefix(kind.__name__))


def test_options_take_numpys_numbers_but_only_one_spelling():
    assert api.BridgeOptions(bridges=np.int64(8), steps=np.float64(4)) == api.BridgeOptions(bridges=8, steps=4)
    with pytest.raises(api.InputError, match="must be written 'filtered'"):
        api.BridgeOptions(scheme="Filtered")


@pytest.mark.parametrize("arguments", [{"samples": 0}, {"samples": 2, "steps": 0}, {"samples": 2, "seed": -1}])
def test_simulate_checks_its_counts(arguments):
    with pytest.raises(api.InputError, match="whole number"):
        api.simulate(pentagon(), **arguments)


def test_a_model_refuses_what_a_config_would():
    model = pentagon()
    (layer,) = model.layers
    layers = [{"layers": (replace(layer, **change),)} for change in ({"kernel": "Gaussian"}, {"scale": -1.0})]
    for change in {"kernel": "cubic"}, {"time": 0}, {"observation_sd": -1}, *layers:
        with pytest.raises(api.InputError):
            replace(model, **change)


def test_muting_touches_neither_logging_nor_other_threads(caplog):
    with mute_notices():
        warn("unsaid")
        logging.getLogger("host").warning("from the host")
        other = threading.Thread(target=warn, args=["from another thread"])
        other.start()
        other.join()
    assert caplog.messages == ["from the host", "from another thread"]


COUNT_THREADS = """
import os, time, numpy as np
os.environ["IGL_NUM_THREADS"] = "4"
from lddmm_cli.shapes.surfaces.surface import libigl
igl = libigl()
points = np.random.default_rng(0).normal(size=(20_000, 3))
started = time.thread_time(), time.process_time()
igl.point_mesh_squared_distance(points, points[:3000], np.arange(3000).reshape(-1, 3))
print((time.thread_time() - started[0]) / (time.process_time() - started[1]))
"""


@pytest.mark.slow
def test_libigl_works_in_the_calling_thread_alone_without_the_command():
    share = float(subprocess.check_output([sys.executable, "-c", COUNT_THREADS]))
    assert share > 0.9
