"""Estimate models and score shapes. Arrays go in and arrays come out: nothing here reads a file or prints.

A command uses all this through one of the `families/`. A fit starts from a `ModelSetup` (`setup.py`), finds its layers
under the linearised model (`linear/`), refines them by Monte Carlo EM (`em/`) with guided bridges (`bridges/`), and
adds modes, tails and a calibration (`cross_validation/`). `cross_sectional.py` runs those steps for independent shapes,
and `longitudinal/` for series. `moments/` is the other estimator, and `diagnostics/` judges what they give.

`parameters/` and `covariance/` are the algebra that they share. `registration/` finds correspondence between surfaces,
`warps/` extends a model to all of space, and `discriminant.py` assigns shapes to groups.
"""
