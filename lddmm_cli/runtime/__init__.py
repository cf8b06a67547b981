"""Manage threads and Dask clusters, and estimate memory. Nothing here changes a number."""
