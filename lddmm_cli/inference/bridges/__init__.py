"""Define paths steered towards observed shapes, and the likelihood that their weights estimate."""
