"""Run the rounds of a registration on the workers, and keep a checkpoint of their matches."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeVar

import numpy as np

from ...core.parallel import Pool
from .matching import Match

# The checkpoint is saved after each round, and within a round after so many seconds. A round number.
_SAVE_SECONDS = 30.0

Item = TypeVar("Item")


@dataclass(frozen=True)
class RegistrationState:
    """What a checkpoint holds of a registration. All else is found again from this."""

    matches: tuple[Match, ...]  # Those of all the rounds so far, in the order in which they were asked for


@dataclass
class RoundRunner:
    """Run the matches of one round after another, skipping those that a checkpoint holds, and saving the rest."""

    pool: Pool
    save: Callable[[RegistrationState], None]
    matches: list[Match]  # Those of all the rounds, which at first are the checkpoint's
    requested: int = 0  # How many matches the rounds so far have asked for
    last_saved: float = field(default_factory=time.monotonic)

    def run(
        self, work: Callable[[Item], list[Match]], items: Sequence[Item], *, match_counts: Sequence[int], label: str
    ) -> list[list[Match]]:
        """Return the matches that `work` gives for each item, of which there must be as many as `match_counts` says.

        `label` names the round in reports of progress.
        """
        bounds = self.requested + np.cumsum([0, *match_counts])
        self.requested = int(bounds[-1])
        finished_items = int(np.sum(bounds[1:] <= len(self.matches)))

        for new_matches in self.pool.map(work, items[finished_items:], label):
            self.matches += new_matches
            is_round_complete = len(self.matches) == self.requested
            if is_round_complete or time.monotonic() > self.last_saved + _SAVE_SECONDS:
                self.save(RegistrationState(tuple(self.matches)))
                self.last_saved = time.monotonic()

        return [self.matches[start:stop] for start, stop in pairwise(bounds)]
