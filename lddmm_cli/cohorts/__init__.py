"""Turn files of meshes, masks and outlines into specimens, and the matches of a template to them into landmarks.

A *specimen* is one organ or bone, given as a surface without landmarks. A *cohort* is all the specimens of a run. A
*match* is the deformation and the pose that lay the template on one specimen; `inference/registration/` finds it.

Read the modules in this order:

1. `specimens.py`: one specimen becomes a clean surface. Start at `SpecimenSource.open`, which has `contents.py` read
   its parts. `labels.py` defines a part, `label_maps.py` finds one in an image by its number or its name, and
   `outlines.py` reads curves. `silhouettes.py` and `frames_and_bars.py` find the one shape in a picture.
2. `finding.py`: a config's files become specimens with covariates. `subject_files.py` decides whether one subject's
   files are its parts, and `objects.py` cuts the many objects of one image apart.
3. `cohort.py`: all the specimens are sampled and checked against one another, before any is matched. `agreement.py`
   matches their parts by name, and `file_notices.py` merges what many files say alike.
4. `registering.py`: the cohort is registered, and its matches are judged. In `matches.py` they are measured against the
   specimens' own files, and become landmarks.
5. `placed_landmarks.py`: anatomical landmarks on a few specimens, which `register` carries to all the others.
6. `scans.py` lists new scans, for `bridge` and `register --template`, and `parts.py` has them read as the earlier
   cohort was. `scan_matching.py` matches its template to them, and `partial_scans.py` finds out which lack a piece.
"""
