"""Bring surfaces into correspondence, by deforming one template onto each specimen with the model's flow.

A *match* is a deformation of the template, followed by a rigid *pose*. It is fitted at *sites*, which are evenly spread
points of the template, to a *target*, which is a sample of the specimen's surface. From the bottom up:

1. `prior.py` is the prior on the deformations, and its linearisation as a basis of fields.
2. `pose.py` finds likely poses, and `icp.py` improves a pose and a deformation together, one step at a time.
3. `matching.py` makes a whole match of one specimen from those, and `volumes.py` gives each part its true volume.
4. `groupwise.py` matches a cohort in rounds, which `rounds.py` runs, and moves the template to its mean. `sides.py`
   decides what is mirrored, `modes.py` learns the cohort's modes for the last round, `outliers.py` keeps odd specimens
   from having a say, and `visits.py` matches a subject's visits by way of their mean.
5. `scans.py` matches a further scan as the cohort's own were matched.
6. `assessment.py` measures the matches in the data's units, and says which have failed.

The method is in docs/methods/inference.md, "Registration". Unless its comment gives a source, a tuning constant in
these modules is a judgement, with no measurement of its own on record. benchmarks/validation/registration.py measures
them all together on real cohorts, and docs/methods/validation.md has the figures.
"""
