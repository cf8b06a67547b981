"""Propose the config that suits some data, for `init` to write, and for a command or a call that is given none.

`recipe.py` defines a `Recipe`: the usual model, and the subjects and effects that `suggestions.py` finds in the data.
`landmarks.py` and `cohort.py` make one for landmarks and for specimens that are still to be registered. A run uses a
recipe's typed settings directly, and only `init` turns it into commented YAML, through `rendering.py`. `stored.py`
finds the keys that read a result's own shapes again, and `shorthand.py` decides what a command's file stands for.
"""
