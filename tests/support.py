"""Small models, and the equations in plain NumPy to check the compiled loops against."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp, softmax

from lddmm_cli.config.loader import load_config
from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.io.writers import landmarks_csv
from lddmm_cli.prepare.pipeline import configured_model
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.stats.design import Design
from lddmm_cli.stats.hypotheses import Hypotheses

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests/data"
FIELD = DATA / "field_inputs"
FIELD_CASES = json.loads((FIELD / "expected.json").read_text())
VOLES = np.array(FIELD_CASES["morphologika.txt"]["shapes"], float)  # (6, 5, 3)
NOISE = ["amplitudes", "scale"]
COMPUTING = ["simulate", "bridge", "fit-em", "fit-moments"]
COMMAND = [sys.executable, "-m", "lddmm_cli"]


def reference(name):
    model = configured_model(load_config(DATA / f"reference/{name}.yaml").settings)
    answers = json.loads((DATA / f"reference/{name}.json").read_text())
    return model, {key: np.array(value) for key, value in answers.items()}


def ring(N):
    turn = 2 * np.pi * np.arange(N) / N
    return np.column_stack([1.3 * np.cos(turn), np.sin(turn) + 0.2 * np.cos(2 * turn)])


def pentagon(sd=0.02):
    """Five landmarks at rest, with Lagrangian noise strong enough to be visibly nonlinear."""
    amplitudes = np.array([[0.20, 0.12], [0.10, 0.18], [0.15, 0.15], [0.22, 0.10], [0.12, 0.20]])
    return Model(ring(5), np.zeros((5, 2)), (Layer(amplitudes, 0.9),), sd)


def mixed(kernel="gaussian", d=2, moving=True):
    """Every kind of layer at once."""
    rng = np.random.default_rng(5)
    template = 0.5 * rng.normal(size=(3, d))
    roots = 0.2 * rng.normal(size=(3, d, d))
    centres = np.vstack([template[:1], 0.5 * rng.normal(size=(3, d))])
    layers = (
        Layer(rng.uniform(0.05, 0.2, (3, d)), 0.7, kernel),
        Layer(roots @ roots.mT + 0.05 * np.eye(d), rng.uniform(0.5, 0.9, 3), kernel),
        Layer(0.15 * rng.normal(size=(4, d)), 0.6, kernel, centres),
    )
    return Model(template, moving * 0.4 * rng.normal(size=(3, d)), layers, 0.07, kernel, 0.8, 0.9)


PARTS = ["pointwise", "modes", "tails", "translation", "rigid", "similarity", "pointwise modes tails rigid"]
PARTS += ["modes straight tails rigid"]
RECIPE = {
    "data": {"align": "rigid"},
    "model": {
        "noise": [*[{"oriented": True, "hosts": "auto"}] * 2, {"oriented": True, "scale": 0}],
        **{"pose": "integrated", "modes": "auto", "tails": "auto", "calibrate": True},
    },
}


def with_parts(model, parts):
    """The model with those of PARTS that are named, each about as strong as its first layer."""
    (N, d) = model.template.shape
    rng = np.random.default_rng(8)
    first = model.layers[0]
    if "hosts" in parts:
        few = Layer(1.5 * first.amplitudes[:2], 1.5 * first.scale, first.kernel, hosts=np.array([N - 1, 0]))
        model = replace(model, layers=(*model.layers, few))
    if "pointwise" in parts:
        own = Layer(np.abs(first.amplitudes).mean() * rng.uniform(0.3, 0.8, (N, d)), 0.0, first.kernel)
        model = replace(model, layers=(*model.layers, own))
    if "modes" in parts:
        model = model.with_modes(0.6 * rng.normal(size=(2, model.noise_size)))
    if "straight" in parts:
        model = replace(model, straight_modes=np.abs(first.amplitudes).mean() * rng.normal(size=(2, N, d)))
    for method in {"translation", "rigid", "similarity"} & set(parts.split()):
        model = replace(model, pose=Alignment(method, model.template))
    return replace(model, tails=5.0) if "tails" in parts else model


def anatomy(N=10):
    """Weak local noise, two modes that reach across the shape, and heavy tails."""
    model = Model(ring(N), np.zeros((N, 2)), (Layer(np.full((N, 2), 0.012), 0.5),), 0.008, tails=8.0)
    return model.with_modes(1.5 * np.random.default_rng(2).normal(size=(2, 2 * N)))


def sparse_fields(N=14, d=2, parts="pointwise rigid"):
    """Few smooth fields on many landmarks, so that with the `low_rank` fixture nothing is kept whole."""
    rng = np.random.default_rng(3)
    template = np.column_stack([ring(N), 0.5 * rng.normal(size=N)])[:, :d]
    roots = 0.12 * rng.normal(size=(4, d, d))
    layers = (
        Layer(roots @ roots.mT + 0.02 * np.eye(d), 0.8, hosts=np.arange(4) * (N // 4)),
        Layer(0.03 * rng.normal(size=(3, d)), 1.2, "bspline", template[1:4] + 0.1),
    )
    return with_parts(Model(template, 0 * template, layers, 0.02, time=0.8), parts)


def large_deformation():
    """Twenty landmarks that vary by more than their spacing."""
    turn = 2 * np.pi * np.arange(20) / 20
    ellipse = np.column_stack([np.cos(turn), 0.6 * np.sin(turn)])
    return Model(ellipse, 0 * ellipse, (Layer(np.full((20, 2), 0.18), 0.45),), 0.01)


def unposed(reference, method, seen=slice(None)):
    """An orthonormal basis of the coordinates that alignment leaves, from differences of real motions."""
    points = reference[seen]
    h = 1e-6
    d = points.shape[1]
    moved = [points + h * axis for axis in np.eye(d)]
    turns = Rotation.from_rotvec(h * np.eye(3)[3 - d * (d - 1) // 2 :]).as_matrix()[:, :d, :d]
    moved += [*(points @ turns)] * (method != "translation") + [points * (1 + h)] * (method == "similarity")
    return null_space(np.reshape(moved - points, (len(moved), -1)))


def kernel(name, x, scale):
    u = np.sum(x * x, axis=-1) / np.square(scale)
    if name == "gaussian":
        return np.exp(-u / 2)
    s = np.sqrt(u) if name == "bspline" else u
    return np.where(s.real < 1, 2 / 3 - s**2 + s**3 / 2, np.where(s.real < 2, (2 - s) ** 3 / 6, 0))


def increment(model, x, dW, dt):
    """b dt + S dW for one state x = (q, p), straight from the definition. Gradients are by complex step."""
    q, p = x.reshape(2, *model.template.shape)
    terms = [(model.kernel, model.kernel_scale, q, p * dt)]
    used = 0
    own = 0
    for layer in model.layers:
        J, rank, _ = layer.loadings.shape
        vectors = np.einsum("jr,jra->ja", dW[used : used + J * rank].reshape(J, rank), layer.loadings)
        if layer.modes is not None and model.straight_modes is None:
            vectors = vectors + np.einsum("k,kjr,jra->ja", dW[-len(layer.modes) :], layer.modes, layer.loadings)
        if np.any(layer.scale):
            terms.append(
                (
                    layer.kernel,
                    layer.scale,
                    q[layer.host_landmarks()] if layer.centres is None else layer.centres,
                    vectors,
                )
            )
        else:
            own = own + kernel(layer.kernel, np.zeros(2), 1) * vectors
        used += J * rank
    if model.straight_modes is not None:
        own = own + np.tensordot(dW[used:], model.straight_modes, 1)

    def field(points):
        return sum(kernel(name, points[:, None] - centres, scale) @ v for name, scale, centres, v in terms)

    dp = [-np.sum(p * field(q + 1e-30j * axis).imag, axis=1) / 1e-30 for axis in np.eye(q.shape[1])]
    return np.concatenate([field(q) + own, np.transpose(dp)], axis=None)


def jacobian(function, x, h=1e-6):
    return np.transpose([(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(len(x))])


def joined(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def write_shapes(path, shapes):
    Path(path).write_text(landmarks_csv(Landmarks(shapes, [f"s{i + 1}" for i in range(len(shapes))])))


def write_config(path="c.yaml", **keys):
    Path(path).write_text(yaml.safe_dump(keys))
    return path


def small_study(count=40, **keys):
    """A table of simulated shapes and a config for it, in the working directory."""
    write_shapes("shapes.csv", simulate(pentagon(), count, 20, seed=3))
    return write_config(**{"data": {"path": "shapes.csv"}, "model": {"observation_sd": 0.02}, **keys})


def read(path, name):
    with h5py.File(path) as file:
        return file[name].asstr()[()].tolist() if file[name].dtype == object else file[name][()]


def attribute(path, name):
    with h5py.File(path) as file:
        return file.attrs[name]


def assert_same_numbers(first, second):
    with h5py.File(first) as a, h5py.File(second) as b:
        names = []
        a.visit(names.append)
        numeric = [name for name in names if isinstance(a[name], h5py.Dataset) and a[name].dtype != object]
        assert len(numeric) > 5
        for name in numeric:
            np.testing.assert_array_equal(a[name][()], b[name][()], err_msg=name)


def damaged(content, rng):
    content = bytearray(content)
    separators = [bytes([c]) for c in b'\n",;=-\0 9e[{#']
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content) + 1)
        length = rng.integers(1, 30)
        junk = [b"", rng.bytes(length), content[at : at + length] * 2, *separators]
        replaced_lengths = [0, 1, length] * 3 + [len(content)]
        content[at : at + replaced_lengths[rng.integers(10)]] = junk[rng.integers(len(junk))]
    return bytes(content)


# Constants for `patched`, with which a fit goes through all of its stages but repeats them less often.
STARTS = "lddmm_cli.inference.linear.starts."
FEW_STARTS = {STARTS + "_SINGLE_SCALES": (0.4,), STARTS + "_FINEST_SCALES": (0.2,), STARTS + "_SCALE_RATIOS": (4.0,)}
ONE_START = {STARTS + "_SINGLE_SCALES": (), STARTS + "_FINEST_SCALES": ()}
ROUGH_ERRORS = {"lddmm_cli.inference.robust_errors._HALF_COUNT": 2, "lddmm_cli.inference.robust_errors._REFIT_STEPS": 2}
FEW_FOLDS = {
    "lddmm_cli.inference.cross_validation.folds.FOLD_COUNT": 3,
    "lddmm_cli.inference.cross_validation.folds._REFIT_STEPS": 1,
}
UNTUNED_RIVALS = {
    "lddmm_cli.inference.linear.baselines.neighbouring_settings": lambda setting: [],
    "lddmm_cli.inference.linear.baselines._RANK_LIMIT": 3,
}
COARSE_PICTURES = {"lddmm_cli.plots.layout._DOTS_PER_INCH": 40}
HASTY = ONE_START | ROUGH_ERRORS | FEW_FOLDS | UNTUNED_RIVALS | COARSE_PICTURES


@contextmanager
def patched(constants):
    """Give the product's constants other values for a while. Unlike `monkeypatch`, it serves fixtures of any scope."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in constants.items():
            patch.setattr(name, value)
        yield


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def started(*arguments, **options):
    with subprocess.Popen(
        list(map(str, arguments)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def points_of(figure):
    """The vertices of every line and marker, in data coordinates."""
    parts = [line.get_xydata() for ax in figure.axes for line in ax.lines]
    parts += [part for ax in figure.axes for x in ax.collections for part in getattr(x, "get_segments", list)()]
    points = np.concatenate([np.reshape(part, (-1, 2)) for part in parts])
    return points[np.isfinite(points).all(1)]


def assert_drawn(figure, points):
    wanted = np.reshape(points, (-1, 2))
    assert cdist(wanted[np.isfinite(wanted).all(1)], points_of(figure)).min(1).max() < 1e-9


def mean_weights(log_weights):
    """The logarithm of each row's mean weight, and its standard error."""
    return logsumexp(log_weights, 1) - np.log(np.shape(log_weights)[1]), np.linalg.norm(softmax(log_weights, 1), axis=1)


def hypotheses(terms, subjects, kind="II", **columns):
    table = {title: list(map(str, cells)) for title, cells in columns.items()}
    return Hypotheses(Design(terms, table), np.asarray(subjects), kind)
