"""What can go wrong, by whose fault it is."""

from collections.abc import Iterable
from dataclasses import dataclass


class MarketError(Exception):
    """Base of every error that is explained to the user and needs no traceback."""


@dataclass(frozen=True)
class Problem:
    """One fault in the inputs. `row` counts as an editor or a spreadsheet does."""

    file: str
    row: int | None
    cause: str

    def __str__(self) -> str:
        word = "line" if self.file.lower().endswith((".m", ".raw", ".con", ".mon", ".sub")) else "row"
        place = self.file if self.row is None else f"{self.file}, {word} {self.row}"
        return f"{place}: {self.cause}"


class InputError(MarketError):
    """The inputs are wrong. Holds every problem that was found."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))

    @classmethod
    def at(cls, file: object, cause: str, row: int | None = None) -> "InputError":
        return cls([Problem(str(file), row, cause)])


class SolveError(MarketError):
    """A model gave no answer that can be trusted."""

    def __init__(self, message: str, case: int = 0) -> None:
        super().__init__(message)
        self.case = case  # which of the hours that were solved together


class InfeasibleError(SolveError):
    """No solution meets every requirement."""


class TimeLimitError(SolveError):
    """The time ran out, which says nothing about the inputs."""


class CheckError(MarketError):
    """A result failed a blocking check, or a step cannot run yet. Nothing was published."""
