"""Build the synthetic examples."""
