"""The Python calls' docstrings, keywords and recipe, and the typed parts and tables of a result."""

import doctest
import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import DATA, assert_same_numbers, pentagon, read, write_shapes

from lddmm_cli import api
from lddmm_cli.config.loader import config_from_mapping, load_config
from lddmm_cli.export.names import EXPORT_PARTS
from lddmm_cli.io import readers
from lddmm_cli.notices import warn

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty_module")]

FUNCTIONS = {name: getattr(api, name) for name in api.__all__ if inspect.isfunction(getattr(api, name))}
METHODS = {name: method for name, method in inspect.getmembers(api.Result, inspect.isfunction) if name[0] != "_"}
CALLS = FUNCTIONS | {f"Result.{name}": method for name, method in METHODS.items()}
STORED = sorted((DATA / "format3").glob("*.h5"))


def run_examples(documented, names):
    """Run the examples of a docstring, with these names defined. They add their own."""
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(documented), names, documented.__name__, None, 0)
    report = []
    outcome = doctest.DocTestRunner().run(examples, out=report.append, clear_globs=False)
    assert outcome.attempted, documented.__name__
    assert not outcome.failed, "".join(report)
    return examples.globs


def test_the_example_of_every_call_runs_and_shows_what_it_gives(tmp_path, monkeypatch, few_frames):
    monkeypatch.chdir(tmp_path)
    names = run_examples(api, {})
    for documented in api.Result, *CALLS.values():
        run_examples(documented, names)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_documents_each_argument_and_what_it_returns(name):
    signature = inspect.signature(CALLS[name])
    lines = inspect.getdoc(CALLS[name]).splitlines()
    documented = {word.strip(" *") for line in lines if " : " in line for word in line.split(" : ")[0].split(",")}
    assert signature.parameters.keys() - {"self"} <= documented
    assert ("Returns" in lines) == (signature.return_annotation is not None)


@pytest.fixture
def study(run):
    """Shapes in any position and a table with two digitisings of each subject, as files and in memory."""
    rng = np.random.default_rng(0)
    shapes = np.repeat(api.simulate(pentagon(), 12, 5), 2, axis=0) + rng.normal(0, 0.05, (24, 5, 2))
    shapes += rng.normal(0, 3, (24, 1, 2))
    table = pd.DataFrame(
        {
            "shape": [f"s{row + 1}" for row in range(24)],
            "subject": [f"p{row // 2}" for row in range(24)],
            "sex": ["f", "f", "m", "m"] * 6,
        }
    )
    write_shapes("shapes.csv", shapes)
    table.to_csv("table.csv", index=False)
    return shapes, table


def test_without_a_config_a_fit_uses_the_recipe_as_the_command_does(study, run):
    shapes, table = study
    run("fit-linear", "shapes.csv", "--covariates", "table.csv", "--holdout", 0.2, "--seed", 3, "-o", "command.h5")
    for arguments in ("shapes.csv", "table.csv"), (shapes, table.drop(columns="shape")):
        fit = api.fit_linear(arguments[0], covariates=arguments[1], holdout=0.2, seed=3)
        fit.save("python.h5", force=True)
        assert_same_numbers("command.h5", "python.h5")
        assert len(fit.effects) == 1
        assert len(set(fit["data/subject"])) == 12


def test_an_empty_config_is_the_papers_model_and_keywords_go_over_it(study):
    shapes, _ = study
    plain = {"model": {"noise": {"scale": 0.9}, "calibrate": False}, "fit_linear": {"pilot": False}}
    np.testing.assert_array_equal(api.fit_linear(shapes, plain).shapes, shapes)
    aligned = api.fit_linear(shapes, plain, align="translation").shapes
    assert np.ptp(aligned.mean(1), axis=0).max() < 1e-9
    assert len(api.fit_linear(shapes, {}).model.layers) == 1
    with pytest.raises(api.InputError, match=r"with align=: data\.align must be one of"):
        api.fit_linear(shapes, align="firm")


def test_the_config_that_init_writes_is_the_recipe(study, run):
    run("init", "shapes.csv", "--covariates", "table.csv", "--align", "similarity")
    unwritten = config_from_mapping(api.recipe("shapes.csv", covariates="table.csv", align="similarity"))
    assert unwritten.settings == load_config(Path("shapes.yaml")).settings
    assert unwritten.settings.data.subject == "subject"
    assert unwritten.settings.model.effects == ("sex",)


def test_a_recipe_and_its_run_read_the_shapes_once_and_keep_the_readers_warnings(study, run, monkeypatch):
    combine = readers.combine
    reads = []

    def count_and_warn(*arguments):
        reads.append(arguments)
        warn("a reader's doubt")
        return combine(*arguments)

    monkeypatch.setattr(readers, "combine", count_and_warn)
    printed = run("test", "shapes.csv", "--covariates", "table.csv", "--set", "test.permutations=19", "-o", "test.h5")
    assert len(reads) == 1
    assert printed.stderr.count("a reader's doubt") == 1
    assert "a reader's doubt" in read("test.h5", "warnings")


def test_every_table_is_what_export_writes(run):
    compared = set()
    for path in STORED:
        result = api.open_result(path)
        for name in set(EXPORT_PARTS) - compared:
            options = {"by": "size"} if name == "group-means" else {}
            try:
                result.export("table.csv", name, force=True, **options)
            except api.InputError as refusal:
                with pytest.raises(api.InputError) as same_refusal:
                    result.table(name, **options)
                assert str(same_refusal.value) == str(refusal)
                continue
            table = pd.DataFrame(result.table(name, **options))
            text = dict.fromkeys(table.select_dtypes(exclude=["number", "bool"]), str)
            written = pd.read_csv("table.csv", dtype=text)
            assert list(table) == list(written), name
            numbers = table.select_dtypes(["number", "bool"])
            np.testing.assert_allclose(
                numbers.to_numpy(float), written[list(numbers)].to_numpy(float), 1e-12, err_msg=name
            )
            assert table.iloc[:, 0].tolist() == written.iloc[:, 0].tolist(), name
            compared.add(name)
    assert compared >= {"scores", "table", "template", "shapes", "completed", "anova", "modes", "matches"}


def test_in_a_table_numbers_are_numbers_and_codes_stay_text():
    result = api.open_result(DATA / "format1/fit-em.h5")
    count = len(result.names)
    covariates = {"age": [None, *range(1, count)], "code": [f"00{row % 3}" for row in range(count)]}
    table = result.table("table", covariates=covariates)
    np.testing.assert_array_equal(table["age"], [np.nan, *range(1, count)])
    assert table["code"].tolist() == covariates["code"]


def test_the_typed_parts_are_the_stored_arrays_or_say_what_gives_them():
    bridged = api.open_result(DATA / "format1/bridge.h5")
    stored = {
        "percentiles": "atypicality/percentile",
        "log_likelihood": "log_likelihood",
        "completed": "conditional_mean",
        "shapes": "data/shapes",
        "template": "model/template",
        "names": "data/names",
    }
    for part, path in stored.items():
        np.testing.assert_array_equal(getattr(bridged, part), bridged[path], part)
    with pytest.raises(api.InputError, match="is a bridge result, but converged needs one of fit-linear"):
        assert bridged.converged
