"""Define one of several runs that share the work of a command, as the tasks of an array job do."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError

MOST_SHARDS = 10**6


@dataclass(frozen=True)
class Shard:
    """Represent run `number` of a `total`, counted from 1. The result of a shard is called a part."""

    number: int
    total: int

    @classmethod
    def parse(cls, text: str) -> "Shard":
        """Read `K/N`."""
        number, _, total = text.partition("/")
        if not all(word.isdecimal() and len(word) < 20 for word in (number, total)):
            raise InputError(f"a shard is written K/N, such as 3/8 for the third of eight, and not {text!r}")
        if not 1 <= int(number) <= int(total) <= MOST_SHARDS:
            raise InputError(f"in the shard {text}, K must be from 1 to N, and N at most {MOST_SHARDS:,}")
        return cls(int(number), int(total))

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"

    @property
    def label(self) -> str:
        """Return a word for a file's name, such as `03of12`, by which the parts sort in order."""
        return f"{self.number:0{len(str(self.total))}}of{self.total}"

    def share_of(self, count: int) -> range:
        """Return this shard's stretch of so many items. If they are fewer than the shards, the last shards get none."""
        each, left_over = divmod(count, self.total)
        start = (self.number - 1) * each + min(self.number - 1, left_over)
        stop = self.number * each + min(self.number, left_over)
        return range(start, stop)

    def rows_of(self, subjects: np.ndarray) -> list[int]:
        """Return the rows of this shard's share of the subjects, given each row's subject as a number from 0."""
        share = self.share_of(subjects.max() + 1)
        return np.flatnonzero((subjects >= share.start) & (subjects < share.stop)).tolist()


WHOLE_RUN = Shard(1, 1)
