"""Let `python -m lddmm_cli` run the command."""

from .cli import main

main()
