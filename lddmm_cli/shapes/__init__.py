"""Define the geometry of shapes, with no statistics and no model.

Read topology.py first: it says how a shape's landmarks are related, as curves, left and right pairs, semilandmarks and
faces. outlines.py finds and resamples curves. alignment/ superimposes landmarks on a reference, and surfaces/ works
on the meshes and masks from which landmarks are made.
"""
