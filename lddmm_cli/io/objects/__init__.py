"""Read and write the objects that `warp` carries and `register` matches: points, meshes and images.

An object is read whole, and keeps whatever else its file holds. It can then be written again with other points or
other values, in its own format or in another of its kind, and a warning names what is lost.

- `files` has what all formats share: the options for reading, file endings, and that warning.
- `points` defines `Points`, the base of everything that is warped by moving its points.
- `meshes/` has a subclass of `Points` for each format of mesh.
- `images/` has pictures and scans, which are warped by resampling. Label maps (masks) are read there too.

The module `any_object`, one level up, chooses among these by a file's ending. docs/guide/warp.md lists the formats.
"""
