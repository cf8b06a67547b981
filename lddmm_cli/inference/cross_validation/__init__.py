"""What is learned by leaving shapes out: the modes, the weights of the noise, the tails and the calibration."""
