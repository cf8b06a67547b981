"""Compute what is shown of a result, once, for the summaries, the page, the figures and the exported files.

Everything here works from a result alone, and the modules can be read in any order.

- `wording.py` has the words that differ between single shapes and series.
- `components.py`, `variance.py`, `effects.py` and `atypicality.py` each prepare one kind of finding: the shapes'
  principal components, the parts of a model's variance, the contrasts of covariates, and how unusual each shape is.
- `surfaces.py` puts findings on a surface, and `timeline.py` arranges the visits of a series.
- `variation.py` gathers the modes and the effects that the page animates.
- `outcomes.py` defines what the commands that write no result return.
"""
