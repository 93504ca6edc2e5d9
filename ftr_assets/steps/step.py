"""What a step is, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from ftr_assets.inputs.market import Market
from ftr_assets.settlement.ledger import POSTINGS
from ftr_assets.store.store import Store


@dataclass(frozen=True)
class Check:
    name: str
    description: str
    blocking: bool = True  # else a failure is a warning, and the result is published


@dataclass(frozen=True)
class Need:
    """Tables of another step's partition that a step reads. With no tables, it only has to come first."""

    step: str
    partition: str
    tables: tuple[str, ...] = ()


@dataclass(frozen=True)
class Result:
    tables: dict[str, pl.DataFrame]
    summary: dict[str, Any]  # a few numbers that tell the story
    checks: dict[str, str | None] = field(default_factory=dict)  # None if passed, else what was found
    postings: pl.DataFrame = field(default_factory=POSTINGS.to_frame)


@dataclass(frozen=True)
class Step:
    name: str
    yearly: bool
    description: str
    tables: tuple[str, ...]  # the first is its main one
    needs: Callable[[Market, str], Sequence[Need]]
    inputs: Callable[[Market, str], Sequence[object]]  # all that it reads of the market folder
    compute: Callable[[Market, Store, str], Result]
    checks: tuple[Check, ...] = ()

    @property
    def awards_rights(self) -> bool:
        """Whether it is an allocation or an auction, whose results are contracts once published."""
        return "allocations" in self.tables or "awards" in self.tables


LEDGER_BALANCES = Check("ledger_balances", "Every entry sums to zero.")


def finding(faults: pl.DataFrame, what: str) -> str | None:
    """A check's outcome from its offending rows."""
    if faults.is_empty():
        return None
    cells = faults.row(0, named=True).items()
    first = ", ".join(f"{name} {value}" for name, value in cells if value is not None)
    return f"{faults.height} {what}; the first: {first}"
