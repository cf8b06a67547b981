import numpy as np
from scipy.spatial.transform import Rotation

from lddmm_cli.stats.screening import find_gross_outliers, find_mirror_images, pose_variance_share


def test_pose_mirror_images_and_outliers_are_noticed():
    rng = np.random.default_rng(0)
    shape = rng.normal(size=(9, 3))
    posed = shape @ Rotation.random(12, rng=rng).as_matrix() + 5 * rng.normal(size=(12, 1, 3))
    shapes = shape + 0.02 * np.random.default_rng(1).normal(size=(30, 9, 3))
    assert pose_variance_share(shapes) < 0.5
    assert pose_variance_share(posed) > 0.99
    shapes[4, :, 0] *= -1
    shapes[7, 2] += 2
    assert np.flatnonzero(find_mirror_images(shapes)).tolist() == [4]
    assert np.flatnonzero(find_gross_outliers(shapes, "rigid")).tolist() == [4, 7]
