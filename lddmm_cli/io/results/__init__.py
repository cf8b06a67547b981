"""Define the HDF5 result format, and the only place that spells its paths. docs/reference/results.md lists them.

Read the modules in this order:

1. `file.py`: `ResultFile`, which has a typed attribute for each section of a result, and how one is opened or created.
2. `parts.py`: the descriptors that tie those attributes to paths in the file.
3. `records.py`: the types of the sections that have none elsewhere. Their fields' names are stored names.
4. `models.py`: descriptors for the model, and for other sections whose paths depend on their content.
5. `merging.py`: how the results of a run's shards are joined.
"""
