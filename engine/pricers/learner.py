"""A pricer with costly work to do before it can value anything."""

from typing import Any, Protocol

USUAL_SECONDS = 0.3
"""What that work costs for one position, unless the time cap is short."""


class Learner(Protocol):
    """It trains an exercise rule or solves a grid. Any process gets the same result."""

    @property
    def learning_seconds(self) -> float: ...

    def hurry(self, seconds: float) -> None:
        """Settle for less accuracy, so as to learn in about so many seconds."""

    def learn(self) -> Any:
        """Do the work, and return its result as data that can cross between processes."""

    def adopt(self, learned: Any) -> None:
        """Take what an equal pricer has learned, in place of doing the work."""
