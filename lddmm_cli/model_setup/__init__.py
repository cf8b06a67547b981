"""Turn a config, and the earlier result that it may name in `model.from`, into a `ModelSetup`.

The work has two stages, with the preparation of the data between them.

1. Before any data are read, `source.py` collects what the earlier result offers, and `plan.py` resolves the config
   against that, to a `Plan`.
2. Once the shapes are prepared, `build.py` builds the model, with its arrays and noise layers from `layers.py`.

`longitudinal.py` adds to both stages what a model of series needs, and `clocks.py` reads its times and dates.
`template.py` stands apart: it collects what an earlier result offers to `register`, which needs no fitted model.
"""
