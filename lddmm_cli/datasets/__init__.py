"""Build the synthetic examples that `init --example` writes.

`landmarks.py` draws the tables of landmarks, and `masks.py` the segmentations for `register`. Every example has a fixed
seed, and the guides quote their numbers. So any change to a constant here, or to the order of the random draws, changes
what the guides should say.
"""
