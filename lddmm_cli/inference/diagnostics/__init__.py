"""Judge a fitted model, and the shapes under it.

The modules do not depend on one another. Each answers one question:

- `model_check.py`: do the model's means and covariances match the data's?
- `measures.py`: how compact, general and specific is the model, beside plain PCA?
- `pilot.py`: would the nonlinear flow gain anything over a linearised fit?
- `atypicality.py`: how unusual is each shape under the model, and at which landmarks?
- `units.py`: are new shapes in the same unit of length as the model?
"""
