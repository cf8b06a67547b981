"""Write the parts of a result as files that other tools read.

A part is a value of `slddmm export --what`. `names.py` lists the parts, and `request.py` checks the options for one.
`parts.py` builds those that are tables or landmarks, with the help of `study_tables.py`, and `surfaces.py` builds those
that are values on a surface. `writing.py` and `meshes.py` then write the files.

The command line imports `names.py` for its help, so neither that module nor this one may import a numerical library.
"""
