"""Longitudinal models, in which each subject is seen at several visits. One subject's visits are a series.

The model is under "Series" in docs/methods/model.md, and its estimation under "Series" in docs/methods/inference.md.
Most of the work is done in a linear mixed model that approximates the flow. Read the modules in this order:

1. `cohort` arranges a sample's rows by subject and time, and `trend` gives the path of a subject without noise.
2. `mixed_model` defines the linear mixed model, and `changes` the derivatives of its covariances. `marginal` computes
   its likelihood, and `distribution` draws from it and fills in gaps.
3. `linear_fit` fits its trend by way of `normal_equations`, and `noise_fit` fits its noise. `start` runs the two in
   turn, and chooses the knots and the kernel.
4. `bridging` gives the likelihood under the flow itself, and `em` maximises that.
5. `tuning` leaves subjects out, to weigh the variance components of `components`.
6. `prediction` forecasts each visit from the earlier ones, and `ranking` turns the errors into percentiles.
7. `simulation` draws series, and `display` prepares paths and the trend to be shown beside the data.
"""
