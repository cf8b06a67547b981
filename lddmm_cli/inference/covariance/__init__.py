"""Define covariance matrices, the subspace that is observed, and Gaussian and Student densities on it."""
