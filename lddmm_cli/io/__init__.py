"""Read and write files: landmarks, meshes, images, results and checkpoints.

Start with `landmarks`, which defines `Landmarks`, what every reader returns, and `ReadOptions`, what every reader
takes. Then come three packages:

- `readers/` turns landmark files into `Landmarks`. The module `writers` turns them back into text.
- `objects/` reads and writes points, meshes and images: what `warp` carries and `register` matches. Label maps (masks)
  are images, and are read through `objects/images/`. The module `any_object` chooses the reader for such a file.
- `results/` stores results as HDF5. The module `checkpoint` stores a fit that is not yet finished.

The other modules serve those:

- `labels`, `units` and `origins` say what a landmark's label, a unit of length and a shape's photograph mean.
- `text` turns bytes into text. `lookup` finds a shape or a column as a user names it.
- `faults` words the errors of reading. `listed` words a warning that lists specimens.
- `memory` refuses what is too large to hold, by the limits that `cgroups` reads.
- `atomic` writes a file whole or not at all, and `hdf5` does so for HDF5. `receipts` records who wrote a file.
"""
