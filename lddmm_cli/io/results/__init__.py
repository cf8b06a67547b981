"""Define the HDF5 result format, and the only place that spells its paths. `docs/reference/results.md` lists them."""
