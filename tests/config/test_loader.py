import re
from pathlib import Path

import pytest

from lddmm_cli.config.loader import load_config


def load(text, *overrides):
    Path("folder").mkdir(exist_ok=True)
    Path("folder/c.yaml").write_text(text)
    return load_config(Path("folder/c.yaml"), overrides).settings


@pytest.mark.usefixtures("run")
class TestLoading:
    def test_numbers_as_people_write_them(self):
        settings = load("model: {observation_sd: 1e-3}\nsimulate: {samples: 1e4}\ndata: {shapes: [007, no]}")
        assert (settings.model.observation_sd, settings.simulate.samples) == (0.001, 10_000)
        assert settings.data.shapes == ("007", "no")

    def test_paths_are_relative_to_where_they_were_written(self):
        settings = load("data: {path: a.csv}", "model.from=b.h5")
        assert (settings.data.path, settings.model.from_) == (
            (str(Path.cwd() / "folder/a.csv"),),
            str(Path.cwd() / "b.h5"),
        )

    def test_overrides_reach_layers_and_leave_aliases_apart(self):
        assert load("", "model.noise.scale=0.2").model.noise[0].scale == 0.2
        assert load("model: {noise: [{scale: 1}]}", "model.noise.scale=2").model.noise[0].scale == 2
        layers = load(
            "model: {noise: [&a {scale: 1}, *a]}", "model.noise.1.scale=3", "model.noise.2.scale=9"
        ).model.noise
        assert [layer.scale for layer in layers] == [1, 3, 9]

    @pytest.mark.parametrize("word", ["off", "null", "false"])
    def test_the_prior_can_be_turned_off(self, word):
        assert load(f"fit_em: {{amplitude_prior: {word}}}").fit_em.amplitude_prior is None


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(40))
TRIANGLE = "template: [[0, 0], [1, 0], [0, 1]]"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nmodel:\n  noise:\n    scael: 2", r"line 4: model.noise.scael is not a key. Did you mean scale\?"),
        ("fit-em: {}", "Did you mean fit_em"),
        ("model: {noise: {scale: -1}}", "line 1: model.noise.scale must be zero or a positive number, not -1"),
        ("model: {noise: {kernel: gausian}}", "Did you mean gaussian"),
        ("model: {time: .nan}", "positive number"),
        ("simulate: {samples: true}", "whole number"),
        ("seed: 1\nseed: 2", "line 2: seed is given already on line 1"),
        ("model:\n\ttime: 1", "line 2.*tabs"),
        ("model: {template: [[0, 0], [1]]}", "rows of equal length"),
        ("seed: !!python/object/apply:os.getcwd []", "not valid YAML"),
        (BOMB, "aliases expand"),
        ("a: &a [*a]", "within itself"),
        ("a: " + "[" * 5000, "nested"),
        ("#" * 2_000_001, "bytes at most"),
        ("", "data.path is needed"),
        ("data: {path: absent.csv}", "absent.csv does not exist"),
        ("model: {from: absent.h5}", "absent.h5 does not exist"),
        (f"model: {{{TRIANGLE}, momentum: [[0, 0]]}}", "model.momentum has 1 landmarks in 2-D, but the template has 3"),
        (f"model: {{{TRIANGLE}, noise: {{amplitudes: [[1, 1]]}}}}", "there are 3 fields"),
        (f"model: {{{TRIANGLE}, noise: {{centres: {{every: 2}}}}}}", "is for Eulerian noise"),
        (f"model: {{{TRIANGLE}, noise: {{type: eulerian, centres: {{grid: [1e7, 1e7]}}}}}}", "GB of memory"),
        (f"model: {{{TRIANGLE}}}\nsimulate: {{steps: 1e13}}", "at most 1,000,000"),
        (f"model: {{{TRIANGLE}}}\nsimulate: {{samples: 1e9, paths: 1e9, steps: 1e5}}", "would take"),
    ],
    ids=lambda x: x[:30],
)
def test_a_bad_config_gets_one_clear_message(text, message, run):
    Path("c.yaml").write_text(text)
    result = run("simulate", "c.yaml", status=2)
    assert re.search(message, result.stderr)
    assert result.stderr.count("\n") == 1
    assert sorted(x.name for x in Path().iterdir()) == ["c.yaml"]
