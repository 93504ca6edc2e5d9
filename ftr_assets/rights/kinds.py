"""Every kind of right, defined by its use of a constraint and its payoff.

With a = H(source) - H(sink) for one path, per MW:

| Kind                  | Use                     | Hourly target                    |
|-----------------------|-------------------------|----------------------------------|
| obligation            | a                       | congestion(sink) - (source)      |
| option                | max(0, a)               | the same, if positive            |
| contingent obligation | max of a over its paths | shadow prices x use              |
| contingent option     | the same, at least 0    | shadow prices x use              |
| flowgate              | its weight, or 0        | shadow prices x use              |
| energy                | H(source), or -H(sink)  | LMP(sink), or -LMP(source)       |

`uses.py` and `settlement/targets.py` read these rules from `KINDS` and name no kind themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import polars as pl


@dataclass(frozen=True)
class Kind:
    name: str
    leg: Literal["path", "node", "constraint"]  # what one row of the right names
    several_legs: bool
    floored: bool  # never frees capacity and never owes
    paid_on: Literal["congestion", "lmp", "shadow_prices"]

    @property
    def linear(self) -> bool:
        """Whether the right acts as a fixed set of injections."""
        return not (self.several_legs or self.floored)


KINDS = {
    kind.name: kind
    for kind in (
        Kind("obligation", "path", several_legs=False, floored=False, paid_on="congestion"),
        Kind("option", "path", several_legs=False, floored=True, paid_on="congestion"),
        Kind("contingent_obligation", "path", several_legs=True, floored=False, paid_on="shadow_prices"),
        Kind("contingent_option", "path", several_legs=True, floored=True, paid_on="shadow_prices"),
        Kind("flowgate", "constraint", several_legs=True, floored=False, paid_on="shadow_prices"),
        Kind("energy", "node", several_legs=False, floored=False, paid_on="lmp"),
    )
}


def kind_is(test: Callable[[Kind], bool]) -> pl.Expr:
    """Whether the `kind` column names a kind that passes `test`."""
    return pl.col("kind").is_in([name for name, kind in KINDS.items() if test(kind)])
