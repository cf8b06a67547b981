import pytest


@pytest.fixture(autouse=True)
def in_empty_folder_with_small_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lddmm_cli.cohorts.cohort._SAMPLE_POINTS", 600)
