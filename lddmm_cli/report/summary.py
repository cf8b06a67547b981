"""The form of what a command prints."""

from dataclasses import dataclass

Rows = list[tuple[str, str]]


@dataclass(frozen=True)
class Summary:
    title: str
    rows: Rows  # A label and its text. A label may recur, or be empty to continue the one above.

    def __str__(self) -> str:
        width = max((len(label) for label, _ in self.rows), default=0)
        return "\n".join([self.title, *(f"  {label:<{width}}  {text}" for label, text in self.rows)])
