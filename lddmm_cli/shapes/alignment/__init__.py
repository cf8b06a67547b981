"""Implement Procrustes alignment: its methods, and the motions that they find."""
