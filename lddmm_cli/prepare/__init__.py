"""From files to `PreparedData`. `steps.STEPS` is the order of the work."""
