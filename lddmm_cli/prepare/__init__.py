"""Turn a study's files into `PreparedData`: aligned shapes, with all that a model needs to know of them.

Start with `data.py`, which defines the outcome, and `pipeline.py`, which runs the work in two stages.

1. `reading.py` reads the shapes and chooses among them. `faces.py`, `sliders.py` and `sides.py` add the relations
   between landmarks, and `covariates/` adds the table. `pooling.py` checks that several registrations belong together.
2. `steps.py` has the steps that follow, in the order of `STEPS`. They call on `requirements.py`, `quality.py`,
   `alignment.py`, `symmetry.py` and `replicates.py`.

Two modules serve commands that fit nothing. `sources.py` prepares shapes that are only drawn or exported, and
`own_frame.py` traces a result's shapes back to the coordinates in which they were measured.
"""
