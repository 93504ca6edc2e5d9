"""Finds the optional tables that allocation adds to a case folder."""

from pathlib import Path

from ftr_assets.clearing.contracts import Contracts
from ftr_assets.inputs.case import Case, CaseLike, tables_in
from ftr_assets.inputs.contracts import CONTRACT_TABLES, read_contracts
from ftr_assets.inputs.entitlements import ENTITLEMENT_TABLES
from ftr_assets.inputs.problems import Problems

ALLOCATION_TABLES = (*CONTRACT_TABLES, *ENTITLEMENT_TABLES, "migrations", "owners")


def allocation_sources(given: CaseLike, problems: Problems) -> dict[str, Path]:
    """Nothing for a grid file or for frames."""
    return tables_in(Path(given), problems, ALLOCATION_TABLES) if isinstance(given, str | Path) else {}


def contracts_of(given: CaseLike, case: Case, problems: Problems) -> Contracts:
    return read_contracts(allocation_sources(given, problems), case, problems)
