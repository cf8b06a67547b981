"""Measure speed and memory. `docs/methods/performance.md` has the figures."""
