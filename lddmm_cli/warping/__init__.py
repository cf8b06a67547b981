"""Define the parts of `warp`, which carries points, a mesh or an image through a model's deformation of space.

The deformations themselves are in `inference/warps/`. See docs/guide/warp.md, and "Warps" in docs/methods/inference.md.

Read the modules in this order:

1. `request.py`: where a warp starts and ends, and the deformation between.
2. `warper.py`: what every kind of object needs in order to be warped, and the warping of points and meshes.
3. `images.py`: the warping of pictures and scans.
4. `lent.py`: one specimen's mesh is warped to the template, so that sparse landmarks can be shown as a surface.
"""
