"""Define what a fit estimates. Each kind of parameter is one class, and `vector.Parameters` strings them together."""
