"""Draw figures of results, configs and landmark files, with matplotlib.

A figure is a grid of panels. A panel is a function that draws from a `Scene`, and returns its own title.

Read `scene.py` (what is drawn), `view.py` (marks in space) and `layout.py` (panels to a figure) first. Then
`kinds.py` says which panels make each kind of figure, and `output.py` hands the figure over.

The panels are grouped by subject, in `spatial.py`, `trajectories.py`, `charts.py`, `estimates.py`, `effects.py`,
`morphospace.py`, `asymmetry.py`, `replicates.py`, `series.py` and `surfaces.py`. `matches.py` and `animation.py` lay
out whole figures of their own. `scaling.py`, `noise.py`, `painting.py`, `shading.py`, `names.py` and `fonts.py`
serve the panels.
"""
