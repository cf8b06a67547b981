"""Compute the statistics of aligned shapes that need no model: designs, regressions and tests."""
