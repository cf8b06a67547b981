"""Manage threads and Dask clusters, and estimate memory. Nothing here changes a number.

`workers` makes the pool that a command computes with, from this machine's threads or from the Dask workers that
`cluster` connects to. `memory` estimates beforehand what the command will take, so that it can be refused at once.
"""
