"""Implement groupwise registration: one template, deformed by the model's flow onto each specimen's surface."""
