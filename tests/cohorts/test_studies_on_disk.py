"""From a study's folders to named specimens with their covariates."""

import re
from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image
from studies import EAST, WEST, ball, centres_of_sample, find, pair, read, save

from lddmm_cli.cohorts.parts import labels_of_parts
from lddmm_cli.config.loader import parse_override
from lddmm_cli.errors import InputError
from lddmm_cli.io.readers.files import find_surfaces, surface_names
from lddmm_cli.recipes.cohort import cohort_recipe, needs_registering


def touch(*paths):
    for path in map(Path, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()


@pytest.mark.parametrize(
    "paths, names",
    [
        ("d/a.ply d/b.nii.gz", "a b"),
        ("d/k1/mri/aseg.mgz d/k2/mri/aseg.mgz", "k1 k2"),
        ("patients/01.ply controls/01.ply controls/02.ply", "patients/01 controls/01 controls/02"),
        ("sub-1/ses-1/anat/m.nii sub-2/ses-2/anat/m.nii", "sub-1/ses-1 sub-2/ses-2"),
        ("d/sub-1/anat/sub-1_dseg.nii d/sub-2/anat/sub-2_dseg.nii", "sub-1_dseg sub-2_dseg"),
        ("d/m.nii d/k2/m.nii", "m k2"),
        ("subjects/s12/mri/aparc+aseg.mgz", "s12"),
        ("s12/segmentations/liver.nii.gz", "s12"),
        ("sub-1/ses-2/anat/mask.nii.gz", "sub-1/ses-2"),
        ("new2/alice.nii.gz", "alice"),
    ],
)
def test_specimens_are_named_by_what_tells_their_paths_apart(paths, names):
    assert surface_names([Path(path) for path in paths.split()]) == names.split()


@pytest.mark.parametrize(
    "files, cells",
    [
        ("k1/mri/m.nii k2/mri/m.nii", "k1 k2"),
        ("k1/m.nii k2/m.nii", "k1/m k2/m"),
        ("1/m.png 2/m.png", "1/m 2/m"),
        ("k1/x/f8a.nii k2/x/07c.nii", "k1 k2"),
    ],
)
def test_a_table_may_name_the_folders(files, cells):
    touch(*(f"d/{file}" for file in files.split()))
    Path("t.csv").write_text("id,age\n{1},20\n{0},10\n".format(*cells.split()))
    cohort, _ = find("d", {"covariates": "t.csv"})
    assert cohort.table.covariates == {"age": ["10", "20"]}
    assert needs_registering(Path("d"), [])


def write_tree(others, wanted):
    subjects = "sub-1", "sub-2", "sub-3"
    wanted = {Path("d", x.format(subject)).absolute() for x in wanted.split() for subject in subjects}
    touch(*wanted, *(Path("d", x.format(subject)) for x in others.split() for subject in subjects))
    touch("d/fsaverage/mri/aseg.mgz", "d/dataset_description.json")
    Path("d/participants.tsv").write_text("participant_id\tsex\nsub-1\tf\nsub-2\tm\nsub-3\tf\n")
    return wanted


@pytest.mark.parametrize(
    "others, wanted",
    [
        ("{}/mri/T1.mgz {}/mri/brainmask.mgz {}/mri/aparc+aseg.mgz {}/mri/orig/001.mgz", "{}/mri/aseg.mgz"),
        ("{}/ct.nii.gz", "{}/segmentations/liver.nii.gz {}/segmentations/spleen.nii.gz"),
        ("{0}/anat/{0}_T1w.nii.gz {0}/anat/{0}_mask.nii", "derivatives/tool/{0}/ses-1/anat/{0}_ses-1_dseg.nii.gz"),
    ],
)
def test_the_label_maps_of_a_well_known_layout_are_found_among_its_scans(others, wanted):
    wanted = write_tree(others, wanted)
    assert {file.absolute() for file in find_surfaces(["d"])} == wanted
    if "mri" in others:
        assert {file.absolute() for file in find_surfaces(["d/sub-2"])} == {x for x in wanted if "sub-2" in x.parts}


@pytest.mark.parametrize(
    "others, wanted", [("{0}/{0}_t1.nii.gz", "{0}/{0}_seg.nii.gz"), ("imagesTr/{}_0000.nii.gz", "labelsTr/{}.nii.gz")]
)
def test_any_other_folder_of_several_kinds_is_refused_with_a_glob_that_finds_the_masks(others, wanted):
    wanted = write_tree(others, wanted)
    with pytest.raises(InputError, match="several kinds") as refusal:
        find_surfaces(["d"])
    first_glob = re.search("'(.*?)'", str(refusal.value))[1]
    assert set(find_surfaces([first_glob])) == wanted


@pytest.mark.parametrize(
    "files, kept",
    [
        ("a.nii b.nii c.ply d.stl", "a.nii b.nii c.ply d.stl"),
        ("f1.tif f1_cp_masks.png f2.tif f2_cp_masks.png", "f1_cp_masks.png f2_cp_masks.png"),
        ("a.obj a.png b.obj b.png", "a.obj b.obj"),
        ("a.nii b.nii c.nii a.ply", "a.nii b.nii c.nii"),
        ("s1_seg.nii s2_seg.nii s1_mesh.ply s2_mesh.ply", "s1_mesh.ply s2_mesh.ply"),
        ("s1_seg.nii s2_seg.nii s3_mesh.ply", "s1_seg.nii s2_seg.nii s3_mesh.ply"),
    ],
)
def test_masks_and_meshes_mix_but_nothing_counts_twice(files, kept):
    touch(*(f"d/{file}" for file in files.split()))
    assert [file.name for file in find_surfaces(["d"])] == kept.split()


def test_folders_of_groups_are_not_two_specimens_although_their_masks_lie_apart():
    for group in "patients", "controls":
        for name, x in ("mouseA", 3.5), ("mouseB", 11.5), ("mouseC", 19.5):
            save(f"d/{group}/{name}.nii", ball((x, 5.5, 5.5), 3))
    assert len(find("d/*/*.nii")[0].names) == 6


def test_a_photograph_is_not_cut_into_objects():
    save("d/noise.nii", np.random.default_rng(0).integers(0, 20, (12, 12, 12)))
    with pytest.raises(InputError, match="looks like a photograph or a scan"):
        find("d", objects=True)


def test_files_that_a_shell_has_listed_are_sifted_as_a_globs_are():
    touch("k1/a.obj", "k1/a.png", "k2/a.obj", "fsaverage/a.obj")
    assert find_surfaces(sorted(Path().glob("*/*"))) == [Path("k1/a.obj"), Path("k2/a.obj")]


def test_a_mesh_among_masks_has_the_cohorts_one_part():
    save("d/b.nii", 7 * ball())
    trimesh.creation.icosphere(1, 3.5).export("d/a.ply")
    assert [labels_of_parts(sample) for sample in read("d").samples] == [["7"], ["7"]]


@pytest.mark.parametrize("pattern", ["{}/{}.nii", "{0}/segmentations/{0}_{1}.nii", "{}/{}/mask.nii"])
def test_a_subjects_files_are_its_parts(pattern):
    for subject in "k1", "k2":
        save("d/" + pattern.format(subject, "liver"), ball(EAST))
        save("d/" + pattern.format(subject, "spleen"), 255 * ball(WEST))
    study = read("d/**/*.nii")
    assert study.cohort.names == ["k1", "k2"]
    assert len(study.cohort.files) == 4
    assert labels_of_parts(study.samples[1]) == ["liver", "spleen"]
    np.testing.assert_allclose(centres_of_sample(study.samples[1]), [EAST, WEST], atol=0.2)
    assert "parts of one specimen" in study.said
    assert len(find("d/**/*.nii", files="specimens")[0].names) == 4


@pytest.mark.parametrize(
    "first, second, values, shift, reason",
    [
        ("01", "02", ball(EAST), 0, "only numbers"),
        ("ED", "ES", ball(EAST), 0, "visits or phases"),
        ("visit_1", "visit_2", ball(EAST), 0, "visits or phases"),
        ("full", "squeezed", ball(radius=2.5), 0, "they overlap"),
        ("oslo", "bergen", ball(EAST), 0.4, "different grids"),
        (
            "old",
            "new",
            np.kron(np.arange(32).reshape(8, 2, 2), np.ones((3, 6, 6))),
            0,
            "not masks or meshes of one structure",
        ),
        ("p1", "p2", ball(EAST), 0, "differ only in numbers"),
    ],
)
def test_visits_and_groups_are_not_taken_for_parts(first, second, values, shift, reason):
    affine = np.eye(4)
    affine[0, 3] = shift
    for folder in "k1", "k2":
        save(f"{folder}/{first}.nii", ball())
        save(f"{folder}/{second}.nii", values, affine)
    cohort, said = find("*/*.nii")
    assert len(cohort.names) == 4
    assert reason in said
    assert find("*/*.nii", files="parts")[0].names == ["k1", "k2"]


def test_a_label_chooses_among_many_files_by_name_without_reading_the_rest():
    for subject in "s1", "s2", "s3":
        touch(*(f"d/{subject}/segmentations/rib_{letter}.nii.gz" for letter in "abcdefghijklmnopqrstuvwxyz"))
        save(f"d/{subject}/segmentations/kidney_left.nii.gz", ball(WEST))
        save(f"d/{subject}/segmentations/kidney_right.nii.gz", ball(EAST) * (subject != "s3"))
    with pytest.raises(InputError, match=r"by name with register\.label: kidney_left, kidney_right, rib_a"):
        find("d")
    with pytest.raises(InputError, match="Did you mean kidney_left"):
        find("d", label="kidny_left")
    with pytest.raises(InputError, match="s3/segmentations has no file for kidney_right, or only an empty mask"):
        read("d", label="kidney_right")

    study = read("d", label=["Kidney Right", "kidney-left"])
    assert [sample.has_parts for sample in study.samples] == [(True, True), (True, True), (False, True)]
    assert len(study.cohort.files) == 6
    assert read("d", label="kidney_left+kidney_right").opened[0].regions[0].volume == 2 * ball().sum()
    assert find("d/s1/segmentations", label=["kidney_left", "kidney_right"])[0].names == ["s1"]


def test_files_in_one_folder_are_parts_only_when_asked():
    touch("d/k1_liver.nii", "d/k1_spleen.nii", "d/k2_liver.nii", "d/k2_spleen.nii")
    assert find("d")[0].names == ["k1_liver", "k1_spleen", "k2_liver", "k2_spleen"]
    assert find("d", files="parts")[0].names == ["k1", "k2"]
    assert [file.name for file in find("d", label="spleen")[0].files] == ["k1_spleen.nii", "k2_spleen.nii"]


def test_two_labels_become_a_left_and_a_right_specimen_with_the_files_covariates():
    for subject in "k1", "k2", "k3":
        save(f"d/{subject}/mri/aseg.mgz", pair(17, 53))
    Path("t.csv").write_text("id,age\nk2,20\nk1,10\n")
    sides = ["Left-Hippocampus", 53]
    study = read("d", {"covariates": "t.csv", "exclude": ["k3", "k2/left"]}, sides=sides)
    assert study.cohort.names == ["k1/left", "k1/right", "k2/right"]
    assert study.cohort.table.covariates == {
        "age": ["10", "10", "20"],
        "subject": ["k1", "k1", "k2"],
        "side": ["left", "right", "right"],
    }
    np.testing.assert_allclose([x.surface.centroid for x in study.opened], [WEST, EAST, EAST], atol=0.01)
    assert find("d", {"select": {"side": "left"}, "shapes": "k2"}, sides=sides)[0].names == ["k2/left"]

    data = cohort_recipe(Path("d"), [Path("d")], [parse_override("register.sides=[17, 53]")]).data
    assert (data.subject, data.side) == ("subject", "side")
    with pytest.raises(InputError, match=r"cannot go with register\.sides"):
        find("d", sides=sides, label=17)


def save_discs(path, centres, radii):
    values = sum(label * ball(x, r, (60, 70)) for label, (x, r) in enumerate(zip(centres, radii, strict=True), 1))
    Image.fromarray(values.astype(np.uint16)).save(path)
    return values


def test_each_object_of_an_image_becomes_a_specimen_and_the_image_is_read_once():
    values = save_discs("f1.png", [(10, 50), (30, 20), (58, 40), (45, 60)], [5, 6, 5, 0.5])
    Image.fromarray(ball((10, 10), 5, (60, 70)) | ball((30, 40), 6, (60, 70))).save("f2.png")
    Path("t.csv").write_text("file,drug\nf2.png,b\nf1.png,a\n")
    cohort, said = find("*.png", {"covariates": "t.csv"}, objects=True)
    assert cohort.names == ["f1/1", "f1/2", "f2/1", "f2/2"]
    assert cohort.table.covariates == {"drug": list("aabb"), "image": ["f1", "f1", "f2", "f2"]}
    assert "edge of their image are left out: 1" in said
    assert "few pixels are left out: 1" in said

    assert labels_of_parts(read("f1.png", objects=True).samples[0]) == ["object"]

    Path("f1.png").unlink()
    with cohort.sources[1].open() as specimen:
        np.testing.assert_allclose(specimen.surface.centroid, [20, 30], atol=0.01)
        assert specimen.regions[0].volume == np.sum(values == 2)


def test_labels_that_keep_no_places_are_refused_as_objects_unless_the_user_has_chosen():
    places = np.array([(10, 10), (15, 30), (45, 15), (40, 58)])
    save_discs("a.png", places, [5] * 4)
    save_discs("c.png", np.add(places, [(1, 0), (0, 1), (-1, 1), (2, 0)]), [5] * 4)
    save_discs("d.png", places[[3, 0, 2, 1]], [5] * 4)
    assert len(read("[ac].png").samples[0].labels) == 4
    with pytest.raises(InputError, match=r"register\.objects: true, which makes each label a specimen"):
        read("[ad].png")
    assert len(read("[ad].png", objects=False).samples[0].labels) == 4


def test_register_names_its_own_formats_and_foreign_ones():
    touch("d/a.blend", "e/k1/scan/1.dcm")
    Path("d/a.blend").write_bytes(b"BLENDER-v300" + bytes(range(256)))
    for path in "d", "d/a.blend":
        with pytest.raises(InputError, match="register takes meshes") as refusal:
            find(path)
        assert "Morphologika" not in str(refusal.value)
    with pytest.raises(InputError, match="DICOM"):
        find("e")
