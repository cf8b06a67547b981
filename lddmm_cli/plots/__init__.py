"""Figures of results and configs."""
