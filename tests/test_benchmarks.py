"""The benchmarks' command lines. The measurements themselves are for `make bench` and `make validate`."""

import runpy
import sys

import pytest
from support import ROOT

SCRIPTS = [
    path for folder in ("timing", "validation") for path in sorted((ROOT / "benchmarks" / folder).glob("[a-z]*.py"))
]
NEEDING_DATA = [path for path in SCRIPTS if "data_folder()" in path.read_text() or path.stem == "sliding"]

pytestmark = pytest.mark.slow


def run_script(path, *arguments, monkeypatch):
    """Run a script in this process until it exits, and return its status or its message."""
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    monkeypatch.delenv("SLDDMM_DATA", raising=False)
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(path), run_name="__main__")
    return stop.value.code


@pytest.mark.parametrize("path", [*SCRIPTS, ROOT / "benchmarks/same_numbers.py"], ids=lambda path: path.stem)
def test_a_script_has_help(path, monkeypatch, capsys):
    assert run_script(path, "--help", monkeypatch=monkeypatch) == 0
    assert capsys.readouterr().out.startswith(f"usage: {path.name}")


@pytest.mark.parametrize("path", NEEDING_DATA, ids=lambda path: path.stem)
def test_a_script_says_what_it_lacks(path, monkeypatch, capsys):
    message = run_script(path, monkeypatch=monkeypatch)
    assert "is skipped: SLDDMM_DATA" in capsys.readouterr().out or "Install the extra" in message
