import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from support import kernel

from lddmm_cli.inference.hosts import MOST_HOSTS, choose_hosts

ANGLES = 2 * np.pi * np.arange(400) / 400
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])


def test_hosts_are_as_few_as_leave_the_correlations_alone():
    hosts = choose_hosts(CIRCLE, 0.2)
    assert len(hosts) < 60
    assert cdist(CIRCLE, CIRCLE[hosts]).min(1).max() <= 0.85 * 0.2
    whole, thin = (K @ K.T for K in (kernel("gaussian", CIRCLE[:, None] - x, 0.2) for x in (CIRCLE, CIRCLE[hosts])))
    whole, thin = (C / np.sqrt(np.outer(np.diag(C), np.diag(C))) for C in (whole, thin))
    assert np.abs(whole - thin).max() < 0.05


def test_they_are_capped_and_a_sparse_shape_keeps_all_its_landmarks():
    assert len(choose_hosts(CIRCLE, 1e-3)) == MOST_HOSTS
    assert choose_hosts(CIRCLE[::5], 10.0) is None
    assert choose_hosts(CIRCLE[::3], 1e-3) is None


def test_they_do_not_depend_on_units_or_pose():
    moved = 1000 * Rotation.from_rotvec([0.3, 1, 2]).apply(CIRCLE) + 50
    np.testing.assert_array_equal(choose_hosts(moved, 200), choose_hosts(CIRCLE, 0.2))
