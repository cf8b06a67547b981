"""Put results into words. Everything is read from what is stored, so a result that is opened later says the same.

Start with `summary.py`, which defines a summary as rows of a label and a text. `findings.py` assembles the whole
summary of a result, and `brief.py` the short one. They take their rows from a module for each topic:

- `verdict.py`: whether to trust the result, and what to do next;
- `shapes.py`, `effects.py` and `series.py`: what the shapes show, with `regions.py` for places on a surface;
- `goodness_of_fit.py` and `computation.py`: how well the model describes the shapes, and how the run went;
- `estimates.py` and `variance.py`: the model's parameters, and the variance that each part holds;
- `registration.py`: how well surfaces were matched.

A function whose name ends in "rows" returns no rows if the result lacks what it describes. `facts.py` and `tables.py`
write for the commands that store no result, and `page/` makes the web page.
"""
