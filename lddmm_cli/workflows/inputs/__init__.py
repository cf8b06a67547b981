"""From what a config names to a `Problem`: a checked model and aligned data."""
