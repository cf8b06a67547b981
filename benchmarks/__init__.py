"""Measure the product. Run a script from the repository's root, as `python -m benchmarks.validation.rivals --help`.

`timing/` measures speed and memory, for `make bench`. `validation/` checks estimates, probabilities and error bars, for
`make validate`. `helpers/` holds what they share. `same_numbers.py` compares the results of two checkouts.
"""
