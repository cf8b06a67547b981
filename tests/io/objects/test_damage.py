"""Seeded: a damaged mesh or image is read or refused, and one that promises too much is refused unread."""

import gzip
import os
import struct
import tracemalloc
import zlib
from contextlib import suppress
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
from meshes import BALL, ball
from PIL import Image
from support import damaged

from lddmm_cli.errors import InputError
from lddmm_cli.io.any_object import read_object
from lddmm_cli.io.objects.images import require_image_output
from lddmm_cli.io.objects.meshes import Mesh, write_mesh

pytestmark = pytest.mark.slow

MESHES = [".ply", ".stl", ".obj", ".vtk", ".vtp", ".gii", ".pial", ".off", ".glb"]
IMAGES = [".png", ".jpg", ".tif", ".bmp", ".deep.png", ".deep.tif", ".nii", ".mgh", ".mgz", ".nrrd", ".mha"]


@pytest.fixture
def sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def sample(ending):
        path = Path(f"a{ending}")
        values = np.arange(105, dtype=np.int16).reshape(5, 7, 3)
        if ending in MESHES:
            return ball(ending)
        if ending == ".npy":
            np.save(path, BALL.vertices)
        elif ending in (".nii", ".mgh", ".mgz"):
            nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), path)
        elif ending in (".nrrd", ".mha") or "deep" in ending:
            SimpleITK.WriteImage(SimpleITK.GetImageFromArray(values.astype("u2"), "deep" in ending), path)
        else:
            Image.fromarray(values.astype(np.uint8)).save(path)
        return path

    return sample


@pytest.mark.parametrize("ending", [*MESHES, *IMAGES, ".npy"])
def test_a_damaged_file_is_refused_or_can_be_written_again(ending, sample, capfd):
    path = sample(ending)
    content = path.read_bytes()
    rng = np.random.default_rng(0)
    for _ in range(int(os.environ.get("SLDDMM_FUZZ", 40)) // (10 if ".vt" in ending else 1)):
        path.write_bytes(damaged(content, rng))
        with suppress(InputError):
            if isinstance(thing := read_object(path), Mesh):
                assert thing.faces.max(initial=0) < len(thing.points)
                for output in Path(f"b{ending}"), Path("c.ply"):
                    write_mesh(thing, output, thing.points, True, {})
            elif ending != ".npy":
                require_image_output(thing, Path(f"b{ending}"), thing)
    path.write_bytes(content[:9])
    with pytest.raises(InputError, match=path.name):
        read_object(path)
    assert capfd.readouterr() == ("", "")


def patched(content, at, style, *values):
    new = struct.pack(style, *values)
    return content[:at] + new + content[at + len(new) :]


def huge_png(content):
    content = patched(content, 16, ">2I", 2**24, 2**24)
    return patched(content, 29, ">I", zlib.crc32(content[12:29]))


HUGE = {
    ".ply": lambda x: x.replace(b"face 80", b"face 80000000000"),
    ".off": lambda x: x.replace(b"42 80", b"42 80000000000"),
    ".stl": lambda x: patched(x, 80, "<I", 2**32 - 1),
    ".vtk": lambda x: x.replace(b"POINTS 42", b"POINTS 42000000000000"),
    ".vtp": lambda x: x.replace(b'NumberOfPoints="42', b'NumberOfPoints="42000000000000'),
    ".gii": lambda x: x.replace(b'Dim0="42"', b'Dim0="42000000000000"'),
    ".pial": lambda x: patched(x, x.index(b"\n\n") + 2, ">2i", 2**31 - 1, 2**31 - 1),
    ".png": huge_png,
    ".bmp": lambda x: patched(x, 18, "<2i", 2**24, 2**24),
    ".tif": lambda x: patched(patched(x, 18, "<I", 2**24), 30, "<I", 2**24),  # Its first two tags
    ".nii": lambda x: patched(x, 42, "<3h", *[32000] * 3),
    ".mgz": lambda x: gzip.compress(patched(gzip.decompress(x), 4, ">3i", *[32000] * 3)),
    ".nrrd": lambda x: x.replace(b"sizes: 3 7 5", b"sizes: 30000 70000 50000"),
    ".mha": lambda x: x.replace(b"DimSize = 3 7 5", b"DimSize = 30000 70000 50000"),
}


@pytest.mark.parametrize("ending", HUGE)
def test_a_header_that_promises_too_much_is_refused_before_memory_is_taken(ending, sample):
    path = sample(ending)
    path.write_bytes(HUGE[ending](path.read_bytes()))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"GB of memory|promises more"):
            read_object(path)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
