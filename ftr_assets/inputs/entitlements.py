"""What the validation of nominations needs to know about each participant."""

from collections.abc import Mapping

import polars as pl

from ftr_assets.clearing.nominations import Rules
from ftr_assets.inputs.case import Case
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.rights import TERM, check_classes
from ftr_assets.inputs.table import Column, Source, needed, read_table
from ftr_assets.inputs.terms import within_term
from ftr_assets.rights.calendar import ALL
from ftr_assets.rights.validation import STANDINGS, Validation

ENTITLEMENT_TABLES = {
    "entitlements": (
        needed("participant", meaning="Who may nominate; its rows that overlap in time add up"),
        Column("standing", "word", meaning="`native_load`, `embedded_cost` or `congestion`"),
        Column("peak_load_mw", "number", default=0.0, least=0, meaning="Its peak load"),
        Column("export_mw", "number", default=0.0, least=0, meaning="Its exports"),
        Column("tou", "word", default=ALL, meaning="Time-of-use class"),
        *TERM,
    ),
    "historical_use": (
        needed("participant", meaning="Who has used the node"),
        needed("node", meaning="Bus or hub"),
        Column("used_as", "word", required=True, filled=True, meaning="`source` or `sink`"),
        Column("capacity_mw", "number", least=0, meaning="The participant's capacity at a source"),
    ),
}


def read_rules(sources: Mapping[str, Source], case: Case, problems: Problems) -> Rules:
    """The rules of allocation. A table is always checked, but kept only if a rule in force reads it."""
    entitlements, history = (
        read_table(sources.get(name), columns, problems) for name, columns in ENTITLEMENT_TABLES.items()
    )
    problems.unknown(entitlements, "standing", STANDINGS, f"one of {', '.join(STANDINGS)}")
    check_classes(entitlements, case.calendar, problems)
    entitlements = within_term(entitlements, (), problems).with_columns(
        cap_mw=pl.col("peak_load_mw") + pl.col("export_mw")
    )
    problems.unknown(history, "node", case.grid.nodes, "a bus or a hub")
    problems.unknown(history, "used_as", ("source", "sink"), "source or sink")
    problems.repeated(history, "participant", "node", "used_as")
    at_sink = (pl.col("used_as") == "sink") & pl.col("capacity_mw").is_not_null()
    problems.flag(history, at_sink, "capacity_mw is for sources, but used_as is sink")

    settings = case.settings.allocation
    standing = None if settings.eligibility == "anyone" else settings.eligibility.replace("-", "_")
    readers = {
        "entitlements": {"eligibility": bool(standing), "cap_by_load": settings.cap_by_load},
        "historical_use": {name: getattr(settings, name) for name in ("require_history", "cap_by_capacity")},
    }
    for table, rules in readers.items():
        for rule in (rule for rule, on in rules.items() if on and table not in sources):
            problems.add(case.name, None, f"has no {table} table, which allocation.{rule} needs")
    validation = Validation(
        case.calendar,
        entitlements.filter(any(readers["entitlements"].values())).drop("peak_load_mw", "export_mw"),
        history.filter(any(readers["historical_use"].values())),
        standing,
        settings.cap_by_load,
        settings.require_history,
        settings.cap_by_capacity,
        settings.mandated_counterflow,
    )
    return Rules(validation, settings.method, settings.weighted, settings.alpha)
