"""Define a `Job`, which is one run of a command on a config, and the steps that the commands in `workflows/` share.

Read `job` first, and then `checks`, which every command uses. The other modules each serve a few commands:

- The fits: `fits` does what comes before and after an optimiser, with the help of `error_bars` and `holdout`.
- `bridge` and `simulate`: `bridge_checks` and `simulations`. `ranking` stores or recovers each shape's percentile.
- `test` and `classify`: `blind_model` and `symmetry_table`.
- A run that is split into shards: `shards` chooses a shard's shapes, `parts` reads the shards' results for `merge`, and
  `merged_notices` joins their checks and warnings.

Whatever differs between independent shapes and series of visits is asked of the job's `ModelFamily`.
"""
