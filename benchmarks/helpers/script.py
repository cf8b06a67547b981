"""Give every benchmark its command line: `--help`, and arguments that choose among its parts."""

import argparse
import sys
from collections.abc import Collection
from pathlib import Path


def parser_for(description: str) -> argparse.ArgumentParser:
    """Return a parser whose help is a script's docstring."""
    return argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)


def take_no_arguments(description: str) -> None:
    """Answer `--help`, and refuse any other argument."""
    parser_for(description).parse_args()


def chosen_names(description: str, known: Collection[str] | None = None) -> list[str]:
    """Return the names on the command line. If the `known` names are given, refuse others; and none means all."""
    parser = parser_for(description)
    parser.add_argument("names", nargs="*", metavar="NAME", help=known and f"any of {', '.join(known)}")
    names = parser.parse_args().names
    if known is None:
        return names
    if unknown := [name for name in names if name not in known]:
        parser.error(f"{unknown[0]} is none of {', '.join(known)}")
    return names or list(known)


def say_skipped(reason: str, part: str = "") -> None:
    """Say that the script, or a `part` of it, is not run."""
    script = Path(sys.argv[0]).name
    outcome = f"skips {part}" if part else "is skipped"
    print(f"{script} {outcome}: {reason}")


def stop_without_extra(description: str, error: ImportError) -> None:
    """End a script that lacks a library of the `bench` extra, after answering any `--help`."""
    chosen_names(description)
    sys.exit(f"{error.name} is missing. Install the extra with: pip install -e '.[bench]'")
