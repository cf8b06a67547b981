"""Triangle meshes and outlines, whose vertices need not correspond between specimens.

Read `surface` first: it defines `Surface`, on which every other module works. The others follow a specimen through
registration:

- `masks` turns the labels of an image into surfaces, and `cleaning` repairs a mesh that was read from a file.
  `cavities` finds the hollows in either, and fills them.
- `descriptors` sums up each surface in a few numbers, which show the odd ones and those that may have been cut.
- `remeshing` builds an even mesh for the template, and `fairing` improves the places of its points.
- `comparison` measures a registered surface against the specimen, and finds folds.
- `regions` describes where on a surface a result lies.
"""
