"""Use the model as a deformation of all space, which carries meshes and images along with the landmarks.

One path of the model is a `Flow`: a smooth and invertible map, which any passive point can ride on. See "Warps" in
docs/methods/inference.md. Read the modules in this order:

1. `paths.py` finds such paths: the likeliest to a shape, bridges to it, and random ones.
2. `deformation.py` chains them with changes of pose, and applies the chain to points.
3. `resampling.py` reads an image at the places that its pixels came from.
"""
