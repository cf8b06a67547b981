"""Turn files into `PreparedData`. `steps.STEPS` is the order of the work."""
