"""ftr-market: run and study a market in financial transmission rights.

The names in `__all__` are the public Python API. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ftr_assets.errors import CheckError, InputError, MarketError, SolveError

if TYPE_CHECKING:
    from ftr_assets.calculations.allocate import allocate
    from ftr_assets.calculations.auction import auction
    from ftr_assets.calculations.dispatch import dispatch
    from ftr_assets.calculations.flow import flow
    from ftr_assets.calculations.settle import settle
    from ftr_assets.calculations.sft import sft

__all__ = [
    "CheckError",
    "InputError",
    "MarketError",
    "SolveError",
    "allocate",
    "auction",
    "dispatch",
    "flow",
    "settle",
    "sft",
]


def __getattr__(name: str) -> object:
    # The solvers take a second to import, which `ftr --help` and `ftr sql` should not pay.
    if name in __all__:
        return getattr(import_module(f"ftr_assets.calculations.{name}"), name)
    raise AttributeError(f"module 'ftr_assets' has no attribute '{name}'")
