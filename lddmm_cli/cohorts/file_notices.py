"""Give once what many files say alike, when their messages differ only in the path of the file."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..io.landmarks import format_list
from ..notices import Notice

_PLACEHOLDER = "\0"  # Stands for the path in a message. No path can have it.

# The most further files that a message names. Chosen for looks.
_MAX_FILES_SHOWN = 3


def give_once(notices_by_specimen: Iterable[tuple[Sequence[Path], Sequence[Notice]]]) -> None:
    """Give the notices that were held back while each specimen's files were read, with those that are alike merged."""
    messages = []
    say_by_message = {}
    for files, notices in notices_by_specimen:
        for say, message in notices:
            messages.append((files, message))
            say_by_message[message] = say

    for first_message, merged_message in merge_alike(messages).items():
        say_by_message[first_message](merged_message)


def merge_alike(messages: Iterable[tuple[Sequence[Path], str]]) -> dict[str, str]:
    """Map the first of each set of alike messages to a text that also names the other files of which it is true.

    Each of the `messages` comes with the paths that it may mention.
    """
    messages_by_wording: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for paths, message in messages:
        path = next((str(path) for path in paths if str(path) in message), _PLACEHOLDER)
        messages_by_wording[message.replace(path, _PLACEHOLDER)][path] = message

    merged = {}
    for message_by_path in messages_by_wording.values():
        first_path, *other_paths = message_by_path
        first_message = message_by_path[first_path]
        others = f". The same goes for {format_list(other_paths, _MAX_FILES_SHOWN)}" if other_paths else ""
        merged[first_message] = first_message + others
    return merged
