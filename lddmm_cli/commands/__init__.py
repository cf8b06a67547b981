"""Define the subcommands. Each parses its arguments, calls one workflow, and prints.

`tasks.py` has those that run a config, `results.py` those that read a result, and `init`, `merge`, `plot` and `warp` a
module each. They share the options in `options.py`, speak through `console.py`, and end through `outcome.py`, or
through `stopping.py` on a signal. Each imports its workflow only when it runs, so that `--help` is quick.
"""
