"""Every table that a market folder may hold."""

from collections import ChainMap

from ftr_assets.inputs.ac import AC_COLUMNS
from ftr_assets.inputs.case import PARTICIPANTS
from ftr_assets.inputs.contracts import CONTRACT_TABLES
from ftr_assets.inputs.entitlements import ENTITLEMENT_TABLES
from ftr_assets.inputs.grid import GRID_TABLES
from ftr_assets.inputs.migrations import MIGRATIONS
from ftr_assets.inputs.operations import OPERATION_TABLES
from ftr_assets.inputs.owners import OWNERS
from ftr_assets.inputs.rights import RIGHTS_TABLES
from ftr_assets.inputs.studies import STUDY_TABLES

INPUT_TABLES = ChainMap(
    {name: (GRID_TABLES | OPERATION_TABLES)[name] + further for name, further in AC_COLUMNS.items()},
    {"participants": PARTICIPANTS, "migrations": MIGRATIONS, "owners": OWNERS},
    ENTITLEMENT_TABLES,
    CONTRACT_TABLES,
    RIGHTS_TABLES,
    OPERATION_TABLES,
    GRID_TABLES,
    STUDY_TABLES,
)
MEANINGS = {
    "scenarios": "The outages and load levels that `ftr study` weighs. A run does not read it",
    "bid_prices": "Bids by bus for `ftr study price-bias`. A run does not read it",
    "candidates": "What `ftr study switching` tries to open. A run does not read it",
    "branches": "Lines and transformers. Needed unless `grid.file` is set",
    "buses": "The buses. Without this table they are the ends of the branches and links",
    "contingencies": "The outages that the grid must withstand, in place of `n-1`",
    "interfaces": "Limits on weighted sums of branch flows",
    "links": "Controllable DC lines",
    "hubs": "Weighted means of buses, at which rights may start and end",
    "offers": "Supply in the dispatch. Needed unless the grid file has costs",
    "loads": "Demand in the dispatch. Needed unless `grid.file` is set",
    "profiles": "Hourly factors on offers, loads and schedules",
    "outages": "Branches that are out or re-rated. Where several rows overlap, the lowest factor holds",
    "holdings": "Rights that exist before the first event",
    "nominations": "Requests to an allocation, in `nominations/<event>`",
    "bids": "Bids to an auction, in `bids/<event>`",
    "trades": "Transfers between holders just before an auction, in `trades/<event>`",
    "contracts": "Transmission contracts that are older than the market",
    "contract_schedules": "Power sent under those contracts. Leave it out of `offers` and `loads`",
    "entitlements": "Read by `allocation.eligibility` and `allocation.cap_by_load`",
    "historical_use": "Read by `allocation.require_history` and `allocation.cap_by_capacity`",
    "participants": "Roles and credit limits. Nobody needs a row to take part",
    "migrations": "Load that changes supplier",
    "owners": "Transmission owners, who get what is left of auction revenue",
}
