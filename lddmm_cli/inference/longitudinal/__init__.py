"""Subjects that are followed through time: their bridges, and the linear law that starts, steps and judges a fit."""
