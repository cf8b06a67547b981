"""Turn files of meshes, masks and outlines into specimens, and the matches of a template to them into landmarks.

A *specimen* is one organ or bone, given as a surface without landmarks. A *cohort* is all the specimens of a run. A
*match* is the deformation and the pose that lay the template on one specimen; `inference/registration/` finds it.

Read the modules in this order:

1. `specimens.py`: one file becomes a clean surface. This is where a mask becomes a surface: start at
   `SpecimenSource.open`, which leaves the marching cubes to `shapes/surfaces/masks.py`.
2. `cohort.py`: all the specimens are found, sampled and checked against one another, before any is matched.
3. `matches.py`: the matches are measured against the specimens' own files, and become landmarks.
4. `placed_landmarks.py`: anatomical landmarks on a few specimens, which `register` carries to all the others.
5. `scans.py`: new scans take the same way for `bridge`, and are matched to the template of an earlier fit.
"""
