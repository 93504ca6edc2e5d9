"""Files of rights: holdings, nominations, bids and trades. Each comes back with one row a right."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ftr_assets.grid.network import DIRECTIONS
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.table import Column, Source, needed, read_table
from ftr_assets.rights.book import LEG
from ftr_assets.rights.calendar import ALL, Calendar
from ftr_assets.rights.kinds import KINDS, kind_is
from ftr_assets.settlement.ledger import OPERATOR

TERM = (
    Column("first_month", "month", meaning="First month; blank is the event's, or else open"),
    Column("last_month", "month", meaning="Last month; blank is the event's, or else open"),
)
TOU = Column("tou", "word", meaning="Time-of-use class; blank is `all`")
_RIGHT = (
    needed("id", meaning="Unique in the file, but the legs of a contingent or flowgate right share one"),
    Column("participant", required=True, meaning="Who holds it or asks for it"),
    Column("kind", "word", meaning=f"One of `{'`, `'.join(KINDS)}`; blank is `obligation`"),
    Column("source", meaning="Bus or hub of injection"),
    Column("sink", meaning="Bus or hub of withdrawal"),
    Column("mw", "number", required=True, meaning="Quantity; negative only for a flowgate held short"),
    TOU,
    *TERM,
    Column("element", meaning="A flowgate's branch or interface"),
    Column("direction", "word", meaning="A flowgate's direction: `forward`, the default, or `reverse`"),
    Column("contingency", meaning="A flowgate's contingency; blank is the intact grid"),
    Column("weight", "number", meaning="MW of the flowgate for each MW of the right; blank is 1"),
)
RIGHTS_TABLES = {
    "holdings": _RIGHT,
    "nominations": (
        *_RIGHT,
        Column("priority", "number", least=1, meaning="A whole number; 1 is the highest and the default"),
        Column("mandated", "flag", meaning="Counterflow that the operator assigns to the participant"),
        Column("self_schedule", "flag", meaning="Turn the auction revenue right into the right itself"),
    ),
    "bids": (
        *_RIGHT,
        Column(
            "price", "number", required=True, meaning="The most a buyer pays, or the least a seller takes"
        ),
        Column("side", "word", meaning="`buy`, the default, `sell` or `short`"),
        Column("min_mw", "number", least=0, meaning="Awarded whatever the price"),
        Column("sells", meaning="For a sale, the `right_id` of the right held"),
    ),
    "trades": (
        needed("id", meaning="Unique in the file"),
        needed("seller", meaning="Who holds the right"),
        needed("buyer", meaning="Who gets it"),
        needed("sells", meaning="Its `right_id`"),
        needed("mw", "number", least=0, meaning="Quantity that changes hands"),
        *TERM,
        Column("price", "number", default=0.0, meaning="What the buyer pays the seller, through the ledger"),
    ),
}
_LEG = [field.name for field in LEG.fields]
_SELLING = (pl.col("side") == "sell").fill_null(False)
_IS_FLOWGATE = kind_is(lambda kind: kind.leg == "constraint")
_DEFAULTS = {
    "kind": "obligation",
    "tou": ALL,
    "priority": 1.0,
    "side": "buy",
    "min_mw": 0.0,
    "mandated": False,
    "self_schedule": False,
}


@dataclass(frozen=True)
class Vocabulary:
    """The names that a right may use."""

    nodes: Sequence[str]
    elements: Sequence[str]
    contingencies: Sequence[str]
    calendar: Calendar
    owners: Sequence[str]


def read_rights(source: Source | None, table: str, known: Vocabulary, problems: Problems) -> pl.DataFrame:
    """Holdings, nominations or bids, sorted by `id`, with the rows of each right folded into `legs`.

    A sale keeps its blanks: `terms.with_what_is_sold` fills them in from the right that it names.
    """
    before = len(problems)
    rows = read_table(source, RIGHTS_TABLES[table], problems)
    unreadable = problems.reported_since(before)
    rows = rows.drop_nulls("id")
    whole = [name for name in rows.columns if name not in (*_LEG, "id", "file", "row")]
    several = kind_is(lambda kind: kind.several_legs).any().over("id")
    problems.repeated(rows.filter(~several), "id")
    rows = pl.concat([rows.filter(~several), problems.disagreeing(rows.filter(several), "id", *whole)])

    selling = _SELLING if table == "bids" else pl.lit(False)
    defaults = {name: value for name, value in _DEFAULTS.items() if name in rows.columns}
    rows = rows.with_columns(
        pl.when(selling & (name in ("kind", "tou"))).then(name).otherwise(pl.col(name).fill_null(value))
        for name, value in defaults.items()
    )
    for name in ("participant", "mw", "price"):
        if name in rows.columns:
            problems.flag(rows, pl.col(name).is_null() & ~unreadable, f"{name} is blank")
    check_participants(rows, "participant", problems)
    problems.unknown(rows, "kind", KINDS, f"one of {', '.join(KINDS)}")
    check_classes(rows, known.calendar, problems)
    described = pl.any_horizontal(pl.col("source", "sink", "element").is_not_null())
    _check_legs(rows.filter(~selling | described), known, problems)

    if table == "holdings":
        cause = "mw is {mw}, but only a flowgate right can be held short"
        problems.flag(rows, (pl.col("mw") < 0) & ~_IS_FLOWGATE, cause)
    else:
        problems.flag(rows, pl.col("mw") < 0, "mw is {mw}, but must be at least 0")
        buying = pl.col("side") == "buy" if table == "bids" else pl.lit(True)
        cause = "'{participant}' is a transmission owner, which may go short but not take a long position"
        problems.flag(rows, buying & pl.col("participant").is_in(list(known.owners)), cause)
        (_check_bids if table == "bids" else _check_nominations)(rows, problems)

    has_element = pl.col("element").is_not_null()
    rows = rows.with_columns(
        direction=pl.when(has_element).then(pl.col("direction").fill_null(DIRECTIONS[0])),
        weight=pl.when(has_element).then(pl.col("weight").fill_null(1)),
    ).sort("id", *_LEG)
    return rows.group_by("id", maintain_order=True).agg(
        pl.col(*whole, "file").first(), pl.col("row").min(), legs=pl.struct(_LEG)
    )


def sales_in(source: Source | None) -> pl.DataFrame:
    """The rows of holdings that a `side` marks as sold, as awards and the portfolios of `ftr settle` may.

    Holdings have no such column, so these would count as bought.
    """
    rows = read_table(source, (*_RIGHT, Column("side", "word")), Problems())
    return rows.filter(pl.col("side").is_in(["sell", "short"]), pl.col("mw") > 0)


def read_trades(source: Source | None, known: Vocabulary, problems: Problems) -> pl.DataFrame:
    trades = read_table(source, RIGHTS_TABLES["trades"], problems)
    problems.repeated(trades, "id")
    check_participants(trades, "buyer", problems)
    problems.flag(trades, pl.col("buyer") == pl.col("seller"), "'{buyer}' is both buyer and seller")
    problems.flag(
        trades,
        pl.col("buyer").is_in(list(known.owners)),
        "'{buyer}' is a transmission owner, which may not buy",
    )
    return trades.drop_nulls("id").sort("id")


def check_participants(rows: pl.DataFrame, column: str, problems: Problems) -> None:
    cause = f"{column} '{{{column}}}' starts with '{OPERATOR}', which marks the operator's own accounts"
    problems.flag(rows, pl.col(column).str.starts_with(OPERATOR), cause)


def check_classes(rows: pl.DataFrame, calendar: Calendar, problems: Problems) -> None:
    classes = calendar.members
    problems.unknown(rows, "tou", classes, f"a class of the calendar {calendar.name} ({', '.join(classes)})")


def _check_nominations(rows: pl.DataFrame, problems: Problems) -> None:
    problems.flag(rows, pl.col("priority") % 1 != 0, "priority {priority} is not a whole number")
    problems.flag(
        rows,
        kind_is(lambda kind: kind.leg == "node"),
        "an energy right can be bid for, but not nominated",
    )
    cause = "it is mandated, but a right of kind {kind} gives no counterflow"
    problems.flag(rows, pl.col("mandated") & kind_is(lambda kind: kind.floored), cause)


def _check_bids(rows: pl.DataFrame, problems: Problems) -> None:
    problems.unknown(rows, "side", ("buy", "sell", "short"), "buy, sell or short")
    problems.flag(
        rows, (pl.col("side") == "short") & ~_IS_FLOWGATE, "only a flowgate right can be sold short"
    )
    problems.flag(rows, pl.col("min_mw") > pl.col("mw").clip(0), "min_mw {min_mw} is more than mw {mw}")
    problems.flag(rows, _SELLING & pl.col("sells").is_null(), "a sale must name the right held in 'sells'")
    problems.flag(rows, ~_SELLING & pl.col("sells").is_not_null(), "sells is given, but side is '{side}'")


def _check_legs(rows: pl.DataFrame, known: Vocabulary, problems: Problems) -> None:
    source, sink = pl.col("source").is_not_null(), pl.col("sink").is_not_null()
    on_constraint = pl.any_horizontal(pl.col("element", "direction", "contingency").is_not_null())
    leg = pl.col("kind").replace_strict({name: kind.leg for name, kind in KINDS.items()}, default=None)
    path, node, flowgate = leg == "path", leg == "node", leg == "constraint"
    problems.flag(rows, path & ~(source & sink), "a right of kind {kind} needs a source and a sink")
    problems.flag(rows, path & (pl.col("source") == pl.col("sink")), "source and sink are both '{sink}'")
    problems.flag(rows, node & (source == sink), "an energy right needs a source or a sink, and not both")
    problems.flag(
        rows,
        (path | node) & on_constraint,
        "element, direction and contingency are for flowgate rights, but kind is {kind}",
    )
    problems.flag(
        rows, (path | node) & (pl.col("weight") != 1), "weight is for flowgate rights, but kind is {kind}"
    )
    problems.flag(rows, flowgate & pl.col("element").is_null(), "a flowgate right needs an element")
    problems.flag(rows, flowgate & (source | sink), "a flowgate right has no source or sink")
    for end in ("source", "sink"):
        problems.unknown(rows, end, known.nodes, "a bus or a hub")
    problems.unknown(rows, "element", known.elements, "a branch or an interface")
    problems.unknown(rows, "direction", DIRECTIONS, "forward or reverse")
    problems.unknown(rows, "contingency", known.contingencies, "one of the contingencies in force")
