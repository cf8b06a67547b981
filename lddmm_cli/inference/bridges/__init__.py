"""Estimate the likelihood of observed shapes by importance sampling, with paths that are steered towards them.

A *bridge* is a path of the model whose noise is steered towards an observed shape, and a *guide* does the steering. A
bridge's weight undoes the steering, so the mean weight estimates the shape's density whatever the guide. A better
guide only makes the weights more even. See "Bridges and likelihood" in docs/methods/inference.md.

Read the modules in this order:

1. `innovations.py`: the standard normal numbers of which a bridge is a function.
2. `filtered.py`: the usual guide, with its weights and their gradients. `gradient_flow.py` has the paper's guide.
3. `proposals.py`: the ladder of ever costlier ways to linearise the model for the filtered guide.
4. `tempering.py`: the top of that ladder, where Markov chains move the bridges on.
5. `goal.py` and `weighted_moments.py`: what bridges lead to, and the running sums that turn them into `Scores`.
6. `scores.py`: the entry point, which chooses each shape's guide and its number of bridges.

Three modules decide how much work is done: `batches.py` cuts it into pieces, `grid.py` chooses the number of time
steps, and `bounded.py` limits the cost of scoring a large cohort.
"""
