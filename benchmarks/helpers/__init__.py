"""What the benchmarks share: synthetic cases, the real data, and the equations in plain NumPy."""
