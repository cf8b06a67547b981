"""Choose a model's modes, tails and calibration by one cross-validation, and use the calibration on further shapes.

Tuning happens during a fit. Start at `tuning.py`, which runs these steps:

1. `folds.py` deals the subjects into folds, and fits the linearised model again without each.
2. `components.py` writes each fold's covariance as a weighted sum of variance components. `kinds.py` lists those
   components, and `covariances.py` holds their matrices.
3. `weights.py` finds the weights and the tails under which the left-out shapes are most likely.
4. `ranks.py` lets the modes' weights depend on their rank.
5. `bending.py` chooses how much of the tuned model acts by the flow.

Assessment happens afterwards. Start at `assessment.py`. It ranks and imputes landmarks with `calibration.py`, predicts
the missing part of a scan with `heights.py`, and looks for local bumps and dents with `patches.py`.

The methods are in docs/methods/inference.md, under "Modes and tails", "Calibration" and "New scans".
"""
