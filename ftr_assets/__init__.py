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
    from ftr_assets.studies.feasible_region import feasible_region
    from ftr_assets.studies.funding_rules import funding_rules
    from ftr_assets.studies.hedge import hedge
    from ftr_assets.studies.price_bias import price_bias
    from ftr_assets.studies.switching import switching
    from ftr_assets.studies.valuation import valuation

__all__ = [
    "CheckError",
    "InputError",
    "MarketError",
    "SolveError",
    "allocate",
    "auction",
    "dispatch",
    "feasible_region",
    "flow",
    "funding_rules",
    "hedge",
    "price_bias",
    "settle",
    "sft",
    "switching",
    "valuation",
]
_STUDIES = ("feasible_region", "funding_rules", "hedge", "price_bias", "switching", "valuation")


def __getattr__(name: str) -> object:
    # The solvers take a second to import, which `ftr --help` and `ftr sql` should not pay.
    if name in __all__:
        package = "studies" if name in _STUDIES else "calculations"
        return getattr(import_module(f"ftr_assets.{package}.{name}"), name)
    raise AttributeError(f"module 'ftr_assets' has no attribute '{name}'")
