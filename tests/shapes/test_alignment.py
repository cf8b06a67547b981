import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lddmm_cli.core.model import radius
from lddmm_cli.shapes.alignment.procrustes import Alignment

rng = np.random.default_rng(0)
SHAPE = rng.normal(size=(9, 3))
POSED = SHAPE @ Rotation.random(12, rng=rng).as_matrix() + 5 * rng.normal(size=(12, 1, 3))


def test_rigid_copies_coincide_even_with_gaps():
    shapes = POSED.copy()
    shapes[np.arange(12), np.arange(12) % 9] = np.nan
    alignment = Alignment.fit(shapes, "rigid")
    assert np.nanmax(np.abs(alignment.transform(shapes) - alignment.reference)) < 1e-9
    assert radius(alignment.reference) == pytest.approx(radius(SHAPE))
    np.testing.assert_array_equal(np.isnan(alignment.transform(shapes)), np.isnan(shapes))


def test_the_rotation_is_scipys_and_never_a_reflection():
    mirrored = SHAPE * [-1, 1, 1]
    a = SHAPE - SHAPE.mean(0)
    b = mirrored - mirrored.mean(0)
    expected = Rotation.align_vectors(a, b)[0].apply(b) + SHAPE.mean(0)
    np.testing.assert_allclose(Alignment("rigid", SHAPE).transform(mirrored[None])[0], expected, atol=1e-10)


def test_similarity_gives_every_shape_the_mean_size():
    shapes = (POSED + 0.1 * np.random.default_rng(1).normal(size=POSED.shape)) * np.linspace(1, 3, 12)[:, None, None]
    aligned = Alignment.fit(shapes, "similarity").transform(shapes)
    np.testing.assert_allclose([radius(x) for x in aligned], np.mean([radius(x) for x in shapes]))


def test_translation_only_moves():
    aligned = Alignment.fit(POSED, "translation").transform(POSED)
    np.testing.assert_allclose(aligned, POSED - POSED.mean(1, keepdims=True) + POSED.mean((0, 1)))


def test_the_frame_does_not_depend_on_the_order():
    shapes = POSED + 0.1 * np.random.default_rng(1).normal(size=POSED.shape)
    np.testing.assert_allclose(*(Alignment.fit(x, "rigid").reference for x in (shapes, shapes[::-1])), atol=1e-8)
