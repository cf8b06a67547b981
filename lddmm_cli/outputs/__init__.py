"""Decide which files a run may replace. `destination.py` has the rule, and the other modules its evidence."""
