"""Counting the rounds that refinement may still take."""

from dataclasses import dataclass, field, replace
from typing import TypeVar

from dvs_mpi.model.local import Restatement
from dvs_mpi.model.queries import Ask, Query, Restated

T = TypeVar("T")


class OutOfRounds(Exception):
    pass


@dataclass(frozen=True)
class Budget:
    answer: Ask
    allowed: int
    free: bool = False  # the rows are at hand, so that a round takes no communication
    change: Restatement | None = None
    asked: list[None] = field(default_factory=list)  # shared with the budgets made from this one

    @property
    def left(self) -> int:
        return self.allowed - len(self.asked)

    def ask(self, query: Query[T], /) -> T:
        if self.left <= 0:
            raise OutOfRounds
        self.asked.append(None)
        return self.answer(query if self.change is None else Restated(self.change, query))

    def restated(self, change: Restatement, spare: int = 0) -> "Budget":
        """The same rounds, less some to `spare`, for the changed rows."""
        return replace(self, change=change, allowed=self.allowed - spare)
