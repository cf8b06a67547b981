"""Parts by name and by number, in a cohort and in the scans that are read after it."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from studies import EAST, WEST, ball, centres_of_sample, pair, read, save, save_segments, settings_of

from lddmm_cli.cohorts import parts
from lddmm_cli.cohorts.cohort import Cohort
from lddmm_cli.config.loader import config_from_mapping, parse_stored_settings
from lddmm_cli.core.parallel import Pool
from lddmm_cli.errors import InputError


@pytest.mark.parametrize(
    "written, parsed",
    [
        (17, ((17,),)),
        ([17, [10, 49]], ((17,), (10, 49))),
        (["17+53", "Left-Caudate + 50", "4"], ((17, 53), ("Left-Caudate", 50), (4,))),
        ({"wall": 2, "blood": [1, 3]}, {"wall": (2,), "blood": (1, 3)}),
        (["any"], "any"),
        (["Each"], None),
    ],
)
def test_labels_are_parsed_and_stored(written, parsed):
    config = config_from_mapping({"register": {"label": written}})
    assert config.settings.register.label == parsed
    assert parse_stored_settings(config.to_resolved_yaml()).register.label == parsed


@pytest.mark.parametrize("written", [[], {}, "17+", 1.5, True, [[[1]]], ["a", "A"], {"wall": None}])
def test_a_label_that_means_nothing_is_refused(written):
    with pytest.raises(InputError, match=r"register\.label must be"):
        config_from_mapping({"register": {"label": written}})


def save_drawn_in_either_order():
    save_segments("d/a.seg.nrrd", pair(1, 2), ("west", 1), ("East side", 2))
    save_segments("d/b.seg.nrrd", pair(2, 1), ("east_side", 1), ("West", 2))


@pytest.mark.parametrize("label", [None, ["WEST", "east-side"]])
def test_parts_go_by_name_in_whatever_order_they_were_drawn(label):
    save_drawn_in_either_order()
    study = read("d", label=label)
    for sample, specimen in zip(study.samples, study.opened, strict=True):
        assert parts.labels_of_parts(sample) == ["west", "East side"]
        np.testing.assert_allclose(centres_of_sample(sample), [WEST, EAST], atol=0.3)
        assert [region.volume for region in specimen.regions] == [np.sum(pair() == 1), np.sum(pair() == 2)]


@pytest.mark.parametrize(
    "label, message",
    [
        (1, "label 1 is west in a, but east_side in b"),
        ("north", r"no label north, only west, East side"),
        (["west", "north"], "north, which many specimens lack.*west, East side"),
        ("west+north", r"no label north, only west, East side"),
    ],
)
def test_swapped_numbers_and_unknown_names_are_refused(label, message):
    save_drawn_in_either_order()
    with pytest.raises(InputError, match=message):
        read("d", label=label)


def test_a_file_without_names_joins_only_a_cohort_whose_numbers_are_steady():
    save_drawn_in_either_order()
    save("d/c.nii", pair())
    save_segments("d/e.seg.nrrd", pair(), ("Segment_2", 1), ("Segment_1", 2))
    study = read("d/[ace]*")
    assert parts.labels_of_parts(study.samples[2]) == ["west", "East side"]
    np.testing.assert_allclose(centres_of_sample(study.samples[2]), [WEST, EAST], atol=0.3)
    with pytest.raises(InputError, match=r"but not c \(the labels 1, 2\)"):
        read("d/[abc]*")


def test_layers_numerals_and_freesurfers_names():
    layers = np.array([ball(WEST), ball(WEST, 2.5) + 2 * ball(EAST, 4.5)])
    save_segments("layers.seg.nrrd", layers, ("organ", 1, 0), ("lesion", 1, 1), ("other", 2, 1))
    volumes = [region.volume for region in read("layers.seg.nrrd").opened[0].regions]
    assert volumes == [ball().sum(), ball(WEST, 2.5).sum(), ball(EAST, 4.5).sum()]

    save_segments("teeth.seg.nrrd", pair(), ("2", 1), ("11", 2))
    save("aseg.mgz", pair(10, 49))
    save("unnamed.nii", pair(10, 49))
    for file, label in ("teeth.seg.nrrd", 2), ("aseg.mgz", "Left-Thalamus-Proper"), ("unnamed.nii", "left thalamus"):
        np.testing.assert_allclose(read(file, label=label).opened[0].surface.centroid, WEST, atol=0.01)
    assert parts.labels_of_parts(read("aseg.mgz", label=[49, 10]).samples[0]) == ["Right-Thalamus", "Left-Thalamus"]
    assert parts.labels_of_parts(read("aseg.mgz", label="10+49").samples[0]) == ["10+49"]


def record(labels, reading="", part_count=2, d=3):
    matcher = SimpleNamespace(parts=np.arange(part_count))
    return SimpleNamespace(labels=labels, reading=reading, linear=np.eye(d), matcher=matcher)


def record_of(study):
    sample = study.samples[0]
    reading = parts.reading_for_matching(study.section, study.samples)
    return record(parts.labels_for_matching(study.section, sample), reading, len(sample.has_parts), sample.dimension)


def read_new(path, matching, may_lack_parts=False, **register):
    settings = settings_of(path, **register)
    cohort = Cohort.from_config(settings.data, parts.section_for_scans(settings, matching), fewest=1)
    labels = parts.labels_for_scans(settings, matching)
    return [
        parts.conform_to_cohort(name, scan, matching, labels, may_lack_parts=may_lack_parts)
        for name, scan in zip(cohort.names, cohort.sample_specimens(Pool()), strict=True)
    ]


@pytest.mark.parametrize("stored, labels", [(["17", "10+49"], ((17,), (10, 49))), (["any"], "any"), ([], None)])
def test_the_labels_of_older_results_are_understood(stored, labels):
    assert parts.labels_for_scans(settings_of("d"), record(stored)) == labels


@pytest.mark.parametrize("label", [None, [1, 2], ["west", "east side"]])
def test_a_new_scan_finds_the_fits_parts_by_name_or_else_by_number(label):
    save_drawn_in_either_order()
    save("plain.nii", pair())
    matching = record_of(read("d/a*", label=label))
    by_name = read_new("d/b*", matching) + read_new("d/b*", matching, label=["east side", "west"])
    by_number = read_new("plain.nii", matching, **({"label": [1, 2]} if label and label[0] == "west" else {}))
    for scan in by_name + by_number:
        np.testing.assert_allclose(centres_of_sample(scan), [WEST, EAST], atol=0.3)
        assert [name.lower() for name in parts.labels_of_parts(scan)] == ["west", "east side"]


def test_a_new_scan_whose_labels_are_not_the_fits_is_refused():
    save("fit.nii", pair())
    save("joined.nii", pair(1, 1))
    save("more.nii", pair() + 3 * ball((10.5, 5.5, 5.5), 1.5))
    matching = record_of(read("fit.nii"))
    with pytest.raises(InputError, match=r"joined has the labels 1, but the cohort's scans had 1, 2\."):
        read_new("joined.nii", matching)
    with pytest.raises(InputError, match=r"more has the labels 1, 2, 3, but the cohort's scans had 1, 2\."):
        read_new("more.nii", matching)

    assert read_new("joined.nii", matching, may_lack_parts=True)[0].has_parts == (True, False)
    assert read_new("more.nii", matching, label=[1, [2, 3]])[0].has_parts == (True, True)
    named = record_of(read("more.nii", label={"a=b": 2, "rest": [1, 3]}))
    assert parts.labels_of_parts(read_new("more.nii", named)[0]) == ["a=b", "rest"]


def test_new_scans_are_split_and_thresholded_as_the_cohort_was():
    save("k.nii", pair())
    scans = read_new("k.nii", record_of(read("k.nii", sides=[2, 1])))
    np.testing.assert_allclose([centres_of_sample(scan)[0] for scan in scans], [EAST, WEST], atol=0.3)

    study = read("k.nii", threshold=1.5)
    (scan,) = read_new("k.nii", record_of(study))
    np.testing.assert_allclose(centres_of_sample(scan), [EAST], atol=0.3)


def test_pictures_are_all_in_millimetres_or_all_in_pixels():
    Path("d").mkdir()
    disc = Image.fromarray(ball((15, 15), 9, (30, 30)))
    disc.save("d/a.png")
    disc.save("d/b.tif", tiffinfo={270: "ImageJ=1.53\nunit=mm\n", 282: 10, 283: 10, 296: 1})
    with pytest.raises(InputError, match=r"register\.use_pixel_size: false"):
        read("d")
    in_pixels = read("d", use_pixel_size=False)
    in_millimetres = read("d/b.tif")
    radius = in_pixels.samples[0].radius
    assert in_pixels.samples[1].radius == pytest.approx(radius)
    assert in_millimetres.samples[0].radius == pytest.approx(radius / 10)

    assert read_new("d/b.tif", record_of(read("d/a.png")))[0].radius == pytest.approx(radius)
    with pytest.raises(InputError, match="does not state the size of its pixels"):
        read_new("d/a.png", record_of(in_millimetres))
