"""Define one of several runs that share the work of a command, as the tasks of an array job do."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .arrays import Indices

# The most shards into which a run may be cut. A round bound, far beyond any use.
MAX_SHARDS = 10**6

# The most digits in either number of K/N. A bound that keeps an endless string of digits from being converted.
_MAX_DIGITS = 19


@dataclass(frozen=True)
class Shard:
    """Represent one of several runs that share some work. The result of a shard is called a part."""

    number: int  # Which run this is, counted from 1
    total: int  # How many runs there are

    @classmethod
    def parse(cls, text: str) -> "Shard":
        """Return shard K of N, from text such as "3/8". Raise `InputError` for any other text, or if K exceeds N."""
        number_text, _, total_text = text.partition("/")
        if not (_is_count(number_text) and _is_count(total_text)):
            raise InputError(f"a shard is written K/N, such as 3/8 for the third of eight, and not {text!r}")

        number = int(number_text)
        total = int(total_text)
        if not 1 <= number <= total <= MAX_SHARDS:
            raise InputError(f"in the shard {text}, K must be from 1 to N, and N at most {MAX_SHARDS:,}")
        return cls(number, total)

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"

    @property
    def label(self) -> str:
        """Return a word for a file's name, such as `03of12`, by which the parts sort in order."""
        digits = len(str(self.total))
        return f"{self.number:0{digits}}of{self.total}"

    def share_of(self, count: int) -> range:
        """Return the consecutive indices that fall to this shard, out of `count` items.

        The first shards each take one of the items that are left over from an even split. So if there are fewer
        items than shards, the last shards get none.
        """
        even_share, left_over = divmod(count, self.total)
        earlier_shards = self.number - 1
        start = earlier_shards * even_share + min(earlier_shards, left_over)
        stop = self.number * even_share + min(self.number, left_over)
        return range(start, stop)

    def rows_of(self, subjects: Indices) -> list[int]:
        """Return the rows that fall to this shard when whole subjects are shared out.

        `subjects` has each row's subject, as a number from 0.
        """
        share = self.share_of(subjects.max() + 1)
        is_in_share = (subjects >= share.start) & (subjects < share.stop)
        return np.flatnonzero(is_in_share).tolist()


def _is_count(text: str) -> bool:
    return text.isdecimal() and len(text) <= _MAX_DIGITS


WHOLE_RUN = Shard(number=1, total=1)
