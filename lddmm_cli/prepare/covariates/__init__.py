"""Give the shapes their covariates, and check that those can bear the model that is asked for.

A *covariate* is a column of a `Table`, with a *title* and a *cell* of text for each shape.

- Getting the columns: `table` reads, derives and selects by them. `join` adds those of a separate table, by the column
  that `join_choice` picks, in which `names` finds the shapes. `titles` guesses what a column holds.
- Using them: `terms` builds the design of `model.effects`, and `term_checks` refuses one that cannot be fitted.
  `plausibility` warns of false findings. `visits` deals with the times of series, and `scenario` with simulations.
  `losses` warns if failed matches or excluded shapes are mostly of one group.
- Storing them: `columns` tells which a result keeps. `recovery` reads the others again when a `request` asks for one.
"""
