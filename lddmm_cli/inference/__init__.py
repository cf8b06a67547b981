"""Estimate models and score shapes. Arrays in, arrays out: no files, no printing."""
