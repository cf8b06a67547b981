import os

# As the command sets them, and before NumPy loads: results are compared bit for bit with its runs.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
# An installed package has its bytecode. Without that, each command that a test starts would compile the whole source.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import gc
import json
import pkgutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from support import FEW_STARTS, HASTY, ONE_START, ROUGH_ERRORS, patched

from lddmm_cli.cli import slddmm
from lddmm_cli.core.parallel import Pool

REAL_CONSTANTS = {name: pkgutil.resolve_name(name) for name in HASTY}


@pytest.fixture(scope="session", autouse=True)
def rare_garbage_collection():
    """Keep the collector from visiting, again and again, all that the tests' many libraries have loaded."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def pool():
    with ThreadPoolExecutor(2) as executor:
        yield Pool(executor)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run the command in an empty folder, and check that it exits with the `status`, or with one of several."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(slddmm, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code in np.atleast_1d(status), result.output
        return result

    return run


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("SLDDMM_DATA"):
        pytest.skip("SLDDMM_DATA does not name the folder of real data")
    return Path(os.environ["SLDDMM_DATA"]).absolute()


@pytest.fixture
def few_frames(monkeypatch):
    """Animations have this many."""
    monkeypatch.setattr("lddmm_cli.plots.animation._FRAMES", 5)
    return 5


@pytest.fixture
def low_rank(monkeypatch):
    """Calling it has small shapes treated as dense ones are."""
    return lambda: monkeypatch.setattr("lddmm_cli.inference.linear.frozen._DENSE_COORDINATE_COUNT", 0)


# With the fixtures below, a fit goes through all of its stages, but repeats them less often. A test takes one
# only if it asserts nothing of what those repeats are for.


@pytest.fixture
def few_starts():
    with patched(FEW_STARTS):
        yield


@pytest.fixture
def one_start():
    with patched(ONE_START):
        yield


@pytest.fixture
def rough_errors():
    with patched(ROUGH_ERRORS):
        yield


@pytest.fixture
def hasty():
    with patched(HASTY):
        yield


@pytest.fixture(scope="module")
def only_tuning_in_full():
    """Give a whole file's fits one start and rough errors, and leave their cross-validation as it is."""
    with patched(ONE_START | ROUGH_ERRORS):
        yield


@pytest.fixture(scope="module")
def hasty_module():
    """Make a whole file hasty, and so also the fits that its tests share."""
    with patched(HASTY):
        yield


@pytest.fixture(scope="module", autouse=True)
def hasty_plumbing(request):
    """Make the folders hasty whose tests are about what is done with a fit, and not about how good it is."""
    if request.path.parent.name in ("commands", "model_setup", "outputs", "plots", "prepare", "report"):
        request.getfixturevalue("hasty_module")


@pytest.fixture
def thorough():
    """Undo the haste of a file or a folder, for one test that is about how good a fit is."""
    with patched(REAL_CONSTANTS):
        yield


def pytest_addoption(parser):
    parser.addoption("--brute-force", action="store_true", help="Compute the stored brute-force answers again.")


@pytest.fixture(scope="session")
def stored(request):
    """The arrays that a brute-force computation gave. A file that is removed is written anew."""

    def stored(name, compute):
        path = Path(__file__).parent / "data/brute_force" / f"{name.replace(' ', '_')}.json"
        if not path.exists():
            path.write_text(json.dumps([x.tolist() for x in compute()]) + "\n")
        return (
            compute()
            if request.config.getoption("--brute-force")
            else list(map(np.array, json.loads(path.read_text())))
        )

    return stored
