"""One cross-validation chooses the modes, the weights of the variance components, the tails and the calibration."""
