import subprocess
import sys

import pytest
from support import small_study


@pytest.mark.slow
def test_a_result_of_the_wrong_kind_is_refused(run):
    run("simulate", small_study(), "--samples", 5, "-o", "a.h5")
    for arguments, message in [
        (["export", "a.h5", "--what", "scores"], "a.h5 is a simulate result"),
        (["compare", "a.h5", "a.h5"], "a.h5 is a simulate result"),
        (["plot", "a.h5", "--kind", "trace"], "Its kinds are samples"),
        (["plot", "shapes.csv", "--kind", "model"], "a landmark file has no figure"),
        (["bridge", "shapes.csv"], "slddmm fit-em shapes.csv"),
        (["simulate", "absent.h5"], "does not exist"),
        (["fit-em", "shapes.csv", "--holdout", "2"], "with --holdout: fit_em.holdout must be"),
        (["fit-em", "shapes.csv", "--align", "affine"], "with --align: data.align must be"),
        (["bridge", "c.yaml", "--set", "model.from=shapes.csv"], "not an slddmm result"),
    ]:
        assert message in run(*arguments, status=2).stderr


def test_help_imports_nothing_heavy():
    code = "import sys, lddmm_cli.cli; print(*{'numpy', 'numba', 'h5py', 'matplotlib', 'yaml'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"
