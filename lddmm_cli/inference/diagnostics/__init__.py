"""Judge a fitted model, and the shapes under it."""
