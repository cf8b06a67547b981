"""Decide which files a run may replace, so that no output destroys a study's data.

`destination.py` has the rule, and is the place to start. The other modules gather its evidence: `lineage.py` lists the
inputs of a run and of the runs that it descends from, and `mentions.py` finds the further files that those inputs name.

docs/guide/data-safety.md explains the rule to users.
"""
