"""Define the inner loops, compiled by numba. Only `core.integrator` calls them."""
