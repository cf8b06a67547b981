"""Fit the nonlinear model by maximum likelihood, with Monte Carlo EM.

The missing data are the innovations of guided bridges, which `bridges/` draws. Q is EM's expected log-likelihood of
the complete data, and the *objective* is the log-likelihood plus the log prior. See "fit-em" in
docs/methods/inference.md.

Read the modules in this order:

1. `fit.py`: the entry point, the loop of iterations and the rule for stopping it.
2. `observations.py`: what the loop needs to know of its data, whether they are single shapes or series.
3. `initialisation.py`: where the loop starts.
4. `e_step.py`: the gradient of Q, summed over the shapes. `sampling.py` draws each shape's bridges for it.
5. `m_step.py`: one Newton step on Q.
6. `state.py`: the record of a run, and how near it is to the maximum.
7. `audit.py`: a last check that a costlier sampler would give the same answer.
"""
