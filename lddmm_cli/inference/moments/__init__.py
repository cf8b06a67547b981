"""Define the closed moment equations, and the fit that matches them to a sample."""
