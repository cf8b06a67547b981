"""Carry out the commands, with a module for each: settings and data go in, and a result comes out. Nothing here prints.

Read `tasks` first. It has the table of the commands that run a config, and prepares the `Job` that each is handed:
`simulate`, `fit_linear`, `fit_em`, `fit_moments`, `bridge`, `anova` (the command `test`) and `classify`.

The other commands have no `Job`. `init` writes a config, and `register` makes landmarks of meshes, masks or outlines.
`info`, `compare`, `merge`, `warp`, `plot`, `report` and `export` work on results and other files.

The steps that several commands share are in `jobs/`.
"""
