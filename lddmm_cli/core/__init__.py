"""Define the model and its integrator. Arrays in, arrays out: no files, no printing."""
