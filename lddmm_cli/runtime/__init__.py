"""Threads, Dask clusters and memory estimates. Nothing here changes a number."""
