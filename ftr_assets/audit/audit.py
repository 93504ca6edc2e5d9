"""Goes through every published step of a store, and verifies each in the way that suits it."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import polars as pl

from ftr_assets.audit.allocations import AllocationReplay, closed_allocation
from ftr_assets.audit.auctions import AuctionReplay, closed_auction
from ftr_assets.audit.compare import Findings, differences, faults
from ftr_assets.audit.dispatch import verify_dispatch
from ftr_assets.audit.part import Part
from ftr_assets.inputs.market import Market
from ftr_assets.settlement import ledger
from ftr_assets.steps.allocation import run_allocation
from ftr_assets.steps.auction import ANNUAL_AUCTION, run_auctions
from ftr_assets.steps.dispatch import DAY_AHEAD_DISPATCH
from ftr_assets.steps.freshness import Freshness
from ftr_assets.steps.order import STEPS
from ftr_assets.steps.step import Result
from ftr_assets.store.manifest import LEDGER
from ftr_assets.store.store import Store

# An ARR's price is a mean of prices that are not stored, so its last decimal can move a cent or two.
_MONEY_TOLERANCE = {"arr_values": 0.02}


@dataclass(frozen=True)
class Audited:
    step: str
    partition: str
    findings: list[str]
    is_closed: bool  # an event whose inputs have changed since, and which was verified without them


def audit(market: Market, store: Store) -> Iterator[Audited]:
    """In the order of the market's year, so that a fault is named before what follows from it."""
    market = _as_published(market, store)
    freshness, order = Freshness(market, store), list(STEPS)

    def place(key: tuple[str, str]) -> tuple[str, int]:
        name, partition = key
        if len(partition) == 4:
            ends_year = order.index(name) > order.index(DAY_AHEAD_DISPATCH.name)
            return (
                f"{int(partition) + ends_year}{market.timeline.first_month[4:]}",
                -1 if ends_year else order.index(name),
            )
        return partition, order.index(name)

    for name, partition in sorted(store.published(), key=place):
        findings = [*_files(store, name, partition), *verify(market, store, freshness, name, partition)]
        yield Audited(name, partition, findings, store.hold(name, partition) is not None)


def verify(market: Market, store: Store, freshness: Freshness, step: str, partition: str) -> Findings:
    """One step's arithmetic, whatever the digests of its files say."""
    part = Part(store, step, partition)
    yield from _attempted(_entries(part))
    yield from _attempted(_results(market, freshness, part))


def _as_published(market: Market, store: Store) -> Market:
    """A scheduled market publishes an annual auction's first rounds before the later ones open."""
    unopened: set[str] = set()
    for step, year in store.published():
        if step == ANNUAL_AUCTION.name and market.timeline.has_partition(year):
            with suppress(OSError, pl.exceptions.PolarsError):  # a damaged file is reported with its step
                cleared = store.read("auction_prices", step, year)["event"].unique()
                unopened |= {event.name for event in market.annual_rounds(year)[1:]} - set(cleared)
    return replace(market, unopened=frozenset(unopened))


def _attempted(findings: Findings) -> Findings:
    try:
        yield from findings
    except (Exception, pl.exceptions.PanicException) as error:  # damaged tables can break any arithmetic
        yield f"cannot be verified: {type(error).__name__}: {str(error).partition(chr(10))[0]}"


def _files(store: Store, step: str, partition: str) -> Findings:
    """The current files, and the ledger's of every revision."""
    history = store.history(step, partition)
    for revision in history:
        for table, file in revision.files.items():
            if table != LEDGER and revision is not history[-1]:
                continue
            try:
                with (store.root / file).open("rb") as content:
                    if hashlib.file_digest(content, "sha256").hexdigest() != revision.digests[table]:
                        yield f"{table}: the file {file} has changed since it was published"
            except OSError as error:
                yield f"{table}: the file {file} cannot be read: {error.strerror}"


def _entries(part: Part) -> Findings:
    sums = part.read(LEDGER).group_by("entry").agg(pl.col("amount").sum()).sort("entry")
    yield from faults(
        LEDGER, sums.filter(pl.col("amount") != 0), ["entry"], "it sums to {amount}, not to zero"
    )


def _results(market: Market, freshness: Freshness, part: Part) -> Findings:
    store, step, partition = part.store, STEPS[part.step], part.partition
    if not store.history(step.name, partition)[-1].inputs:  # withdrawn, so all must be reversed
        yield from _postings(part, ledger.POSTINGS.to_frame())
    elif not market.timeline.has_partition(partition):
        yield from (_closed(part) if step.awards_rights else ["the market no longer has it; run `ftr run`"])
    elif not freshness.is_current(step, partition):
        yield "its inputs have changed since it was published; run `ftr run`, then audit again"
    elif not freshness.follows_inputs(step, partition):
        yield from _closed(part)
    elif step is DAY_AHEAD_DISPATCH:
        yield from verify_dispatch(market, store, partition)
        yield from _postings(part, ledger.POSTINGS.to_frame())
    elif "awards" in step.tables:
        auctions = AuctionReplay(part)
        result = run_auctions(step.name, market, store, partition, auctions)
        yield from [*auctions.found, *_against(part, result)]
    elif "allocations" in step.tables:
        allocation = AllocationReplay(part)
        result = run_allocation(step.name, market, store, partition, allocation)
        yield from [*allocation.found, *_against(part, result)]
    else:  # the other steps are arithmetic on stored tables
        yield from _against(part, step.compute(market, store, partition))


def _against(part: Part, result: Result) -> Findings:
    for table, due in result.tables.items():
        stored = part.read(table)
        if stored.height or due.height:
            yield from differences(table, stored, due, money_tolerance=_MONEY_TOLERANCE.get(table, 0))
    for check in STEPS[part.step].checks:
        if check.blocking and (found := result.checks.get(check.name)):
            yield f"{check.name}: {found}"
    yield from _postings(part, result.postings)


def _postings(part: Part, due: pl.DataFrame) -> Findings:
    """All revisions together must post what the current one calls for."""
    yield from differences(LEDGER, ledger.net([part.read(LEDGER)]), due, [*ledger.ENTRY, "account"])


def _closed(part: Part) -> Findings:
    if "allocations" in STEPS[part.step].tables:
        yield from closed_allocation(part)
        return
    yield from closed_auction(part)
    awards, trades, cashed = (part.read(table) for table in ("awards", "trades", "cash_outs"))
    moves = [
        (awards, "auction", pl.col("participant"), pl.lit(ledger.AUCTION)),
        (trades, "trade", pl.col("buyer"), pl.col("seller")),
        (cashed, "cash_out", pl.lit(ledger.AUCTION), pl.col("participant")),
    ]
    posted = part.read(LEDGER)
    month = pl.lit(posted["month"].last(), pl.String)
    due = ledger.net(
        rows.with_columns(month=month, kind=pl.lit(kind), account=account, amount=sign * pl.col("amount"))
        for rows, kind, payer, payee in moves
        for account, sign in ((payer, -1), (payee, 1))
    )
    yield from _postings(part, due)
