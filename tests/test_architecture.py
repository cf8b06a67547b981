"""What `docs/architecture.md` claims."""

import re
import shutil
import subprocess
from unittest.mock import patch

import h5py
import numpy as np
import pytest
from support import COMMAND, DATA, ROOT, pentagon, read, write_shapes

from lddmm_cli import api
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.shapes.topology import Topology

# For each new module: its text, and for each table, the text that a line is put before.
ADDED = {
    "workflows/mean.py": (
        "def run_mean(job):\n"
        "    job, estimate = job.resolve_model()\n"
        "    with job.writing(estimate.model) as result:\n"
        "        result.calibration = estimate.calibration\n",
        ("workflows/tasks.py", "class Task(", "from .mean import run_mean"),
        (
            "workflows/tasks.py",
            '    "bridge": Task(',
            '"mean": Task(run_mean, lambda workload: workload.linear_fit(), lambda x: TaskNeeds(True, True)),',
        ),
        (
            "commands/tasks.py",
            '    _command("simulate"',
            '_command("mean", "Fit the linearised model.", *_STUDY, _OUTPUT),',
        ),
    ),
    "shapes/alignment/affine.py": (
        "import numpy as np\n"
        "linear = lambda shapes, targets, reflect: np.linalg.pinv(shapes) @ targets\n"
        "generators = lambda shape: [np.outer(x, axis) for x in shape.T for axis in np.eye(shape.shape[1])]\n",
        ("shapes/alignment/methods.py", "class Method(", "from . import affine"),
        (
            "shapes/alignment/methods.py",
            '    "none": ',
            '"affine": Method("all", affine.linear, affine.generators, True, True),',
        ),
    ),
    "inference/cross_validation/first.py": (
        "import numpy as np\n"
        "from .kinds import VarianceComponent\n"
        "def first_landmark(model, z):\n"
        "    fields = np.zeros((len(model.template), 2, 2))\n"
        "    fields[0] = 100 * np.eye(2)\n"
        "    yield VarianceComponent('first', fields={len(model.layers) - 1: fields})\n",
        ("inference/cross_validation/components.py", "COMPONENTS = ", "from .first import first_landmark"),
        ("inference/cross_validation/components.py", "white_error]", "first_landmark,"),
    ),
}


@pytest.mark.slow
def test_a_command_an_alignment_and_a_component_each_take_one_module_and_a_line_or_two(tmp_path):
    package = shutil.copytree(ROOT / "lddmm_cli", tmp_path / "lddmm_cli")
    for module, (text, *edits) in ADDED.items():
        (package / module).write_text(text)
        for file, before, line in edits:
            (package / file).write_text((package / file).read_text().replace(before, f"{line}\n{before}", 1))
    # The copy takes its loops from the original, which has compiled them already.
    loops = ROOT / "lddmm_cli/core/compiled"
    (package / "core/compiled/__init__.py").write_text(f"__path__ = [{str(loops)!r}]")
    write_shapes(tmp_path / "a.csv", api.simulate(pentagon(), 20, 5))
    arguments = [*COMMAND, "mean", "a.csv", "--align", "affine", "--verbose"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "aligned (affine)" in done.stdout
    assert "the other 4 of 10 dimensions" in done.stdout
    # The new component's least weight, a thousandth, is far more than these shapes would give its landmark.
    own = np.linalg.eigvalsh(read(tmp_path / "a.mean.h5", "model/noise/2/amplitudes")) ** 2
    assert own[0].min() >= 0.1 > own[1:].max()


@pytest.mark.slow
def test_no_path_of_a_result_is_spelled_outside_io():
    groups = {path.split("/")[0] for file in DATA.glob("format*/*.h5") for path in api.open_result(file) if "/" in path}
    for file in (ROOT / "lddmm_cli").rglob("*.py"):
        if file.relative_to(ROOT).parts[1] != "io":
            code = re.sub(r"(?m)^ *>>> .*", "", file.read_text())  # An example may show users a path.
            assert not re.findall(rf"""["']/?({"|".join(groups)})/[\w{{]""", code), file


@pytest.mark.parametrize("name", ["fit-em", "series-bridge"])
def test_a_summary_opens_its_file_once(name):
    result = api.open_result(DATA / f"format2/{name}.h5")
    with patch("h5py.h5f.open", wraps=h5py.h5f.open) as opening:
        assert len(result.summary.rows) > 20
        assert opening.call_count == 1


def test_the_topology_follows_a_choice_of_landmarks_into_results_and_back(tmp_path):
    topology = Topology(curves=((0, 1, 2, 3, 4, 0), (0, 1)), pairs=((1, 4), (2, 3)), faces=((0, 2, 3), (2, 3, 4)))
    shapes = Landmarks(api.simulate(pentagon(), 8, 5), list("abcdefgh"), topology=topology)
    api.fit_moments(shapes, {"data": {"landmarks": ["2..5"]}}).save(tmp_path / "a.h5")
    expected = Topology(curves=((0, 1, 2, 3, 0),), pairs=((0, 3), (1, 2)), faces=((1, 2, 3),))
    assert api.read_landmarks(tmp_path / "a.h5").topology == expected
    assert Alignment("rigid", shapes.shapes[0], topology).restrict(np.arange(5) > 0).topology == expected
