"""Check estimates, probabilities and error bars. `docs/methods/validation.md` has the figures."""
