"""Fixtures that have a fit go through all of its stages, but repeat them less often.

A test takes one only if it asserts nothing of what those repeats are for.
"""

import pytest
from support import FEW_STARTS, HASTY, ROUGH_ERRORS, patched


@pytest.fixture
def few_starts():
    with patched(FEW_STARTS):
        yield


@pytest.fixture
def rough_errors():
    with patched(ROUGH_ERRORS):
        yield


@pytest.fixture
def hasty():
    with patched(HASTY):
        yield
