"""Define what a fit estimates, as one vector theta whose entries are free of the data's units and origin.

Read the modules in this order:

- `kind` says what each kind of parameter must provide, so that every fit can handle it.
- `start`, `amplitudes` and `lengths` have one class for each kind: the template and its momenta, a layer's amplitudes,
  and a layer's scale and the observation noise.
- `vector` strings the estimated parameters together into theta, with its prior, its bounds and a Newton step.
- `newton` has the secant update and the line search that several optimisers share.
- `uncertainty` turns a covariance of theta into standard errors in the model's own units.
"""
