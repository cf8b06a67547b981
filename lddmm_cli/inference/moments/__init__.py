"""Fit a model by matching its mean and covariance to those of a sample, as `fit-moments` does.

Read the modules in this order. `equations` predicts a model's moments, and `cost` measures how far they are from the
sample's. `search` lowers that cost, one round at a time. `fit` runs the rounds, and adds standard errors.

The method is that of Arnaudon, Holm, Pai and Sommer (2017). See "fit-moments" in `docs/methods/inference.md`.
"""
