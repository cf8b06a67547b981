"""Define the ways in which a run fails. Each message names the cause and the remedy."""


class InputError(ValueError):
    """Report bad usage, config or data. The command exits with status 2."""


class ComputationError(RuntimeError):
    """Report that a computation failed, although its input was acceptable. The command exits with status 1."""


class ChecksFailed(Exception):
    """Report that a result failed a check under `--strict`. It is written, and the command exits with status 3."""
