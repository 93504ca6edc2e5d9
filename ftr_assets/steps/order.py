"""The steps of a market year, in their order."""

from ftr_assets.steps.allocation import ANNUAL_ALLOCATION, MONTHLY_ALLOCATION
from ftr_assets.steps.auction import ANNUAL_AUCTION, EARLY_AUCTION, RECONFIGURATION_AUCTION
from ftr_assets.steps.auction_revenue import AUCTION_REVENUE
from ftr_assets.steps.dispatch import DAY_AHEAD_DISPATCH
from ftr_assets.steps.holdings import HOLDINGS
from ftr_assets.steps.rent import CONGESTION_RENT
from ftr_assets.steps.settlement import SETTLEMENT, YEAR_END_CLOSE

GROUPS = {
    "annual": (EARLY_AUCTION, ANNUAL_ALLOCATION, ANNUAL_AUCTION),
    "monthly": (MONTHLY_ALLOCATION, RECONFIGURATION_AUCTION, HOLDINGS),
    "operations": (DAY_AHEAD_DISPATCH, CONGESTION_RENT),
    "settlement": (AUCTION_REVENUE, SETTLEMENT, YEAR_END_CLOSE),
}
STEPS = {step.name: step for steps in GROUPS.values() for step in steps}
ANNUAL_STEPS = GROUPS["annual"]
MONTHLY_STEPS = tuple(step for step in STEPS.values() if not step.yearly)
