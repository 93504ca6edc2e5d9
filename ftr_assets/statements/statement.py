"""Builds a statement. The ledger gives the totals, and the result tables break them down."""

from dataclasses import dataclass
from decimal import Decimal

import polars as pl

from ftr_assets.errors import InputError
from ftr_assets.inputs.market import read_market
from ftr_assets.inputs.problems import suggestion
from ftr_assets.settlement.money import MONEY
from ftr_assets.store.store import Store

LINES = pl.Schema(
    dict.fromkeys(["item", "event", "right_id", "for_month", "note"], pl.String())
    | {"mw": pl.Float64(), "price": pl.Float64(), "target": MONEY, "amount": MONEY}
)
_ENTRY = ["item", "event"]
# The order of a month. A kind that is not listed comes between the auctions and the targets.
_FIRST = ("trade", "auction", "cash_out")
_LAST = (
    *("target", "make_up", "uplift", "owner_charge", "rating_credit", "loss_refund"),
    *("year_end_make_up", "year_end_uplift", "year_end_surplus"),
)


@dataclass(frozen=True)
class Statement:
    participant: str
    month: str
    settled: bool
    positions: pl.DataFrame
    lines: pl.DataFrame  # `LINES` and the running `balance`; a positive amount is received
    opening: Decimal
    corrections: Decimal  # the part of the month's total that later revisions posted
    unpaid: Decimal  # still owed to the participant at month end
    is_ac: bool = False  # its prices are those of local optima

    @property
    def closing(self) -> Decimal:
        return self.opening + _total(self.lines)


def statement(store: Store, participant: str, month: str) -> Statement:
    ledger = store.read_all("ledger")
    _check_known(store, ledger, participant, month)
    # A later round of an auction comes in a later revision too, but corrects nothing.
    first = pl.col("revision").min().over("month", "event", "kind")
    ledger = ledger.with_columns(
        corrects=pl.col("revision") > pl.when(pl.col("event").is_null()).then(1).otherwise(first)
    )
    account = ledger.filter(account=participant)
    posted = account.filter(month=month)
    events = ledger.filter(month=month)["event"].drop_nulls().unique().to_list()
    details = _details(store, participant, month, [month, *events])

    # Whatever no table breaks down is one line, so that the lines always add up to the account.
    rest = pl.concat(
        [posted.select("event", "amount", item="kind"), details.select("event", -pl.col("amount"), "item")]
    )
    rest = rest.group_by(_ENTRY).agg(pl.col("amount").sum()).filter(pl.col("amount") != 0)
    places = {kind: place for place, kind in enumerate((*_FIRST, "", *_LAST))}
    lines = _as_lines([details, rest]).sort(
        pl.col("item").replace_strict(places, default=places[""], return_dtype=pl.Int64),
        *_ENTRY,
        "for_month",
        "right_id",
        "note",
        maintain_order=True,
    )
    opening = _total(account.filter(pl.col("month") < month))
    held = store.read("holdings", "holdings", month).filter(participant=participant)
    return Statement(
        participant,
        month,
        settled=store.current("settlement", month) is not None,
        positions=held.select("right_id", "kind", "source", "sink", "tou", "mw", legs=_legs()),
        lines=lines.with_columns(balance=(pl.col("amount").cum_sum() + opening).cast(MONEY)),
        opening=opening,
        corrections=_total(posted.filter("corrects")),
        unpaid=_total(store.read("unpaid", "settlement", month).filter(participant=participant)),
        is_ac="ac" in store.read("loss_funding", "settlement", month)["network"],
    )


def _total(rows: pl.DataFrame) -> Decimal:
    return Decimal("0.00") + Decimal(rows["amount"].sum())


def _check_known(store: Store, ledger: pl.DataFrame, participant: str, month: str) -> None:
    months = sorted({key for _, key in store.published() if "-" in key} | set(ledger["month"]))
    if month not in months:
        span = f"results run from {months[0]} to {months[-1]}" if months else "there are none yet"
        raise InputError.at(store.root.parent, f"has no results for the month '{month}'; {span}")
    names = set(ledger["account"])
    for table in ("holdings", "awards", "allocations", "served_load"):
        if participant in names:
            return
        rows = store.read_all(table)
        names |= set(
            (rows["participant"].fill_null(rows["load"]) if "load" in rows else rows["participant"]).unique()
        )
    if participant not in names:
        names |= _named_in_inputs(store)
    if participant not in names:
        cause = f"has no participant '{participant}' in its results{suggestion(participant, names)}"
        raise InputError.at(store.root.parent, cause)


def _named_in_inputs(store: Store) -> set[str]:
    """An owner that was never charged, or a participant that never bid, has an empty statement."""
    try:
        market = read_market(store.root.parent)
    except InputError:
        return set()  # results stay readable while the inputs are broken
    case = market.case
    owners = {*case.network.owners, *market.owners["owner"]}
    return set(
        filter(None, {*owners, *case.participants["participant"], *case.operations.offers["participant"]})
    )


def _details(store: Store, participant: str, month: str, events: list[str]) -> pl.DataFrame:
    def of_events(table: str, party: str = "participant") -> pl.DataFrame:
        return store.read_all(table).filter(pl.col(party) == participant, pl.col("event").is_in(events))

    def settled(table: str) -> pl.DataFrame:
        return store.read(table, "settlement", month).filter(participant=participant)

    paid, traded = -pl.col("amount"), pl.lit("trade")
    short = pl.col("target") - pl.col("cut") - pl.col("paid")
    notes = (
        pl.when(pl.col("cut") > 0).then(pl.format("cut {}", "cut")),
        pl.when(pl.col("cut") < 0).then(pl.format("relief {}", -pl.col("cut"))),
        pl.when(short > 0).then(pl.format("prorated {}", short)),
        pl.format("energy and losses {}", "for_losses"),
    )
    held = store.read("holdings", "holdings", month).select("right_id", "mw")
    for_losses = store.read("loss_targets", "congestion_rent", month).select("right_id", for_losses="target")
    uplifted = store.read_all("year_ends").filter(pl.col("month") == month, pl.col("uplifted") > 0).height
    return _as_lines(
        [
            of_events("awards")
            .filter(pl.col("mw") > 0)
            .with_columns(paid, item=pl.lit("auction"), note="side"),
            of_events("trades", "buyer").with_columns(
                paid, item=traded, note=pl.format("bought from {}", "seller")
            ),
            of_events("trades", "seller").with_columns(
                item=traded, right_id="sells", note=pl.format("sold to {}", "buyer")
            ),
            of_events("cash_outs").with_columns(item=pl.lit("cash_out")),
            store.read("arr_payments", "auction_revenue", month)
            .filter(participant=participant)
            .with_columns(item=pl.lit("arr"), amount="paid"),
            settled("settlements")
            .join(held, on="right_id", how="left")
            .join(for_losses, on="right_id", how="left")
            .with_columns(
                item=pl.lit("target"),
                amount="paid",
                note=pl.concat_str(notes, separator=", ", ignore_nulls=True).replace("", None),
            ),
            settled("make_ups").with_columns(item=pl.lit("make_up")),
            settled("unpaid").filter(pl.lit(uplifted > 0)).with_columns(item=pl.lit("year_end_make_up")),
        ]
    )


def _as_lines(frames: list[pl.DataFrame]) -> pl.DataFrame:
    both = pl.concat([LINES.to_frame(), *frames], how="diagonal_relaxed")
    return both.select(LINES.names()).cast(LINES)


def _legs() -> pl.Expr:
    """In words, for the rights that are not one path."""
    leg = pl.element().struct.field
    flowgate = pl.concat_str(
        pl.format("{} x {} {}", leg("weight"), leg("element"), leg("direction")),
        pl.format("after {}", leg("contingency")),
        separator=" ",
        ignore_nulls=True,
    )
    words = (
        pl.when(leg("element").is_null())
        .then(pl.format("{} to {}", leg("source"), leg("sink")))
        .otherwise(flowgate)
    )
    several = pl.col("source").is_null() & pl.col("sink").is_null()
    return pl.when(several).then(pl.col("legs").list.eval(words).list.join("; "))
