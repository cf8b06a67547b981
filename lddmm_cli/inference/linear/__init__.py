"""Approximate the model by a Gaussian one, fit that approximation, and provide the linear baselines.

The approximation holds the noise fields still along a path, so that a shape is a linear function of the noise. Read
the modules in this order:

- The approximation. `response` says what a linearised model offers to a bridge's guide. `path` implements that along
  any path, and `frozen` more cheaply for landmarks at rest. `linearised` uses one or the other, along the noise-free
  path, to give the mean and the covariance of a shape.
- Its use as a model in its own right. `distribution` draws and scores shapes, `principal` finds their principal
  components, and `drift` measures the shift of the mean that the approximation leaves out.
- The fit. `sensitivity` has the likelihood and its derivatives, `posterior` adds the prior, and `scoring` climbs to a
  maximum. `fit` does so from each of the `starts`, and `refits` follows a maximum as the data change.
- The rivals. `baselines` has the linear models that a fit must beat, and `blend_grid` the settings of one of them.
"""
