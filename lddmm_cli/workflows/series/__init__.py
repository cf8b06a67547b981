"""`fit-em`, `bridge` and `simulate`, where `data.time` makes series of the shapes."""
