"""Counting the rounds that refinement may still take."""

from dataclasses import dataclass

from dvs_mpi.model.local import Restatement
from dvs_mpi.model.queries import Ask, Query, restating


class OutOfRounds(Exception):
    """Ends a search wherever it is. The best model so far is then the answer."""


@dataclass
class Budget:
    answer: Ask
    left: int
    free: bool = False  # the rows are at hand, so that a round takes no communication

    def ask[T](self, query: Query[T], /) -> T:
        if self.left <= 0:
            raise OutOfRounds
        self.left -= 1
        return self.answer(query)

    def through(self, answer: Ask, cost: int = 1, spare: int = 0) -> Budget:
        """For an `answer` that takes `cost` of these rounds, and leaves some to `spare`."""
        return Budget(answer, (self.left - spare) // cost, self.free)

    def restated(self, change: Restatement, spare: int = 0) -> Budget:
        """For rounds on the same rows with another response."""
        return self.through(restating(self.ask, change), spare=spare)
