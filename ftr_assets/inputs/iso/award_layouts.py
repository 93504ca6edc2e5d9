"""Each layout of rights to settle: the ISOs' auction results, and holdings."""

from typing import Any

from ftr_assets.inputs.table import Column


def _given(name: str, *headings: str, type: Any = "name") -> Column:
    return Column(name, type, required=True, filled=True, headings=headings)


def _maybe(name: str, *headings: str, type: Any = "name") -> Column:
    return Column(name, type, headings=headings)


_PATH_AND_DATES = (
    _given("source", "Source"),
    _given("sink", "Sink"),
    _given("start", "StartDate", type="stamp"),
    _given("end", "EndDate", type="stamp"),
    _given("mw", "MW", type="number"),
)
LAYOUTS = {
    "ERCOT": (
        _given("right_id", "CRR_ID", type="serial"),
        _given("participant", "AccountHolder"),
        _given("kind", "HedgeType"),
        _given("side", "BidType"),
        _given("tou", "TimeOfUse"),
        _given("price", "ShadowPricePerMWH", type="number"),
        *_PATH_AND_DATES,
    ),
    "ISO-NE": (
        _maybe("tag", "H"),
        _given("period", "Auction Name"),
        _given("participant", "Customer Name", "Customer ID"),
        _maybe("participant_id", "Customer ID", type="serial"),
        _given("source_id", "Source Location ID", type="serial"),
        _maybe("source", "Source Location Name"),
        _given("sink_id", "Sink Location ID", type="serial"),
        _maybe("sink", "Sink Location Name"),
        _given("side", "Buy/Sell"),
        _given("tou", "ClassType"),
        _given("mw", "Award FTR MW", type="number"),
        _given("term_price", "Award FTR Price", type="number"),
    ),
    "PJM": (
        _given("right_id", "FTRID", type="serial"),
        _given("tou", "Class Type"),
        _given("period", "Period Type"),
        _given("participant", "Participant"),
        _maybe("source", "Source Node"),
        _given("source_id", "Source PNODEID", type="serial"),
        _maybe("sink", "Sink Node"),
        _given("sink_id", "Sink PNODEID", type="serial"),
        _given("side", "Trade Type"),
        _given("kind", "Hedge Type"),
        _given("mw", "Cleared MW", type="number"),
        _maybe("term_price", "Obligation MCP", type="number"),
        _maybe("option_price", "Option MCP", type="number"),
    ),
    "MISO": (
        _given("right_id", "FTRID", type="serial"),
        _given("participant", "MarketParticipant"),
        _given("kind", "HedgeType"),
        _given("side", "Type"),
        _given("tou", "Class"),
        _given("term_price", "ClearingPrice", type="number"),
        *_PATH_AND_DATES,
    ),
}
HOLDINGS = (
    _given("right_id", "id", "right_id"),
    _given("participant"),
    Column("kind", "word"),
    Column("source"),
    Column("sink"),
    Column("mw", "number", required=True),
    Column("tou", "word"),
    Column("first_month", "month"),
    Column("last_month", "month"),
    Column("price", "number"),
    Column("side", "word"),
)
