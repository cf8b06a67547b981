"""Encodings, separators and accents, as people's programs write them."""

import logging
import unicodedata
from pathlib import Path

import numpy as np
import pytest

from lddmm_cli.config.loader import config_from_mapping
from lddmm_cli.errors import InputError
from lddmm_cli.io.readers.links import read_links
from lddmm_cli.io.text import decode_text
from lddmm_cli.prepare.reading import load_data

WESTERN = "Müller", "é", "½", "°C", "São Tomé", "ÄÖÜ"
OTHERS = "Иванов", "Łódź", "山田", "♀", "e\N{COMBINING ACUTE ACCENT}"


def texts_with(word):
    yield f"shape,sex\n{word},f\nb,m\n"
    yield "id;site;age\n" + "".join(f"{word}{i};{word};{i},5\n" for i in range(50))
    yield "shape,landmark,x,y\n" + "s1,1,2.5,3.5\n" * 2000 + f"{word},1,2,3\n"
    yield f"LM=2\n1 2\n3 4\nID={word}\n"


def table_of(*names):
    rows = [f"{name},{i},{i},{i * i + j}" for j, name in enumerate(names) for i in (1, 2, 3)]
    return "\n".join(["shape,landmark,x,y", *rows])


def load(**keys):
    return load_data(config_from_mapping({"data": keys}).settings.data)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_untidy_text_is_read_as_it_was_written(encoding):
    for word in WESTERN if encoding == "cp1252" else WESTERN + OTHERS:
        for text in texts_with(word):
            assert decode_text(text.encode(encoding), "a.csv") == text


def test_a_space_of_no_width_does_not_make_utf8_look_like_a_code_page():
    assert decode_text("shape,sex\na\u200bb,f\nb,m\n".encode(), "a.csv") == "shape,sex\nab,f\nb,m\n"


def test_one_note_shows_a_word_as_it_was_read(run):
    Path("lm").mkdir()
    for i in range(3):
        Path(f"lm/{i}.csv").write_bytes(table_of(f"Юлия{i}").encode("cp1251"))
    notes = [line for line in run("export", "lm", "-o", "a.csv").stderr.splitlines() if "cp1252" in line]
    assert len(notes) == 1
    assert "Юлия0".encode("cp1251").decode("cp1252") in notes[0]
    assert "data.encoding" in notes[0]
    assert "cp1252" not in run("export", "lm", "--set", "data.encoding=cp1251", "-o", "a.csv").stderr
    assert "Юлия2" in Path("a.csv").read_text()


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_the_landmarks_encoding_serves_for_a_table_that_is_not_unicode(encoding, run, caplog):
    caplog.set_level(logging.INFO, "lddmm_cli")
    Path("a.csv").write_bytes(table_of("Юлия", "Иван").encode("cp1251"))
    Path("t.csv").write_bytes("\n".join(["shape,пол", "Иван,муж", "Юлия,жен"]).encode(encoding))
    assert load(path="a.csv", covariates="t.csv", encoding="windows-1251").covariates == {"пол": ["жен", "муж"]}


@pytest.mark.parametrize("padding", ["", " "])
def test_text_that_no_candidate_fits_names_the_key(padding, run):
    Path("a.csv").write_bytes((table_of("Hélène", "b") + padding).encode("mac_roman"))
    assert "data.encoding" in run("info", "a.csv", status=2).stderr
    with pytest.raises(InputError, match="not utf-8 text"):
        load(path="a.csv", encoding="utf-8")


def test_a_name_with_decomposed_accents_in_one_row_is_the_same_name(run):
    decomposed = unicodedata.normalize("NFD", "Zoë")
    Path("clean.csv").write_text(table_of("Zoë", "b"))
    Path("mixed.csv").write_text(table_of("Zoë", "b").replace("Zoë,2", f"{decomposed},2"))
    Path("t.csv").write_text("shape,town\nZoë,Zürich\nb,Bern\n")
    np.testing.assert_array_equal(load(path="mixed.csv").shapes, load(path="clean.csv").shapes)
    town = unicodedata.normalize("NFD", "Zürich")
    assert load(path="mixed.csv", covariates="t.csv", select={"town": town}).names == ["Zoë"]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", ", "])
def test_links_whose_labels_have_spaces(delimiter, tmp_path):
    chains = ("left eye", "right eye"), ("tip of nose", "chin", "left eye")
    (tmp_path / "links.csv").write_text("\n".join(map(delimiter.join, chains)))
    assert read_links(tmp_path / "links.csv", ["left eye", "right eye", "tip of nose", "chin"]) == chains
