"""Define the ways in which a run fails. Each message names the cause and the remedy."""


class InputError(ValueError):
    """Report bad usage, config or data. The command exits with status 2."""


class ComputationError(RuntimeError):
    """The input was acceptable, but the computation failed. Exit status 1."""


class ChecksFailed(Exception):
    """The result is written, but it failed a check and the command was given `--strict`. Exit status 3."""
