"""Define the Gaussian approximation of the model, and linear baselines."""
