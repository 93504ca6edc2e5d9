"""Reads day-ahead price files of any known layout into one history."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ftr_assets.arrays import Ints
from ftr_assets.errors import InputError
from ftr_assets.inputs import limits
from ftr_assets.inputs.cells import Sheet
from ftr_assets.inputs.dates import Order
from ftr_assets.inputs.iso.history import PriceHistory
from ftr_assets.inputs.iso.price_layouts import HEADER_KEYS, LAYOUTS, Layout, layout_of, real_time
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.table import Named, Source, lacking, read_blocks, sheets_of
from ftr_assets.rights.calendar import CALENDARS, utc_series

_HOUR_US = 3600 * 10**6
_NEVER = np.iinfo(np.int64).min


def read_prices(
    files: Sequence[Source], named: Sequence[Source], timezone: str, problems: Problems
) -> PriceHistory:
    """Each of the `named` files must hold prices. Other files, and sheets, that hold none are passed over.

    `timezone` is the clock of times that have no offset and belong to no ISO.
    """
    history, before, rows_left = PriceHistory(), len(problems), limits.PRICE_ROWS
    unused: list[tuple[str, str]] = []
    for source in files:
        count, passed = 0, []
        with problems.collecting():
            for sheet in sheets_of(source, HEADER_KEYS):
                if not sheet.header:  # such as the months still to come, in a year's workbook
                    continue
                if (layout := layout_of(sheet)) is None:
                    known = ", ".join(each.name for each in LAYOUTS[:-1])
                    closest = lacking(sheet, {each.name: each.columns for each in LAYOUTS})
                    own = "or with the columns hour_start, node, congestion"
                    passed.append(
                        (sheet.name, f"is not a table of day-ahead prices from {known}, {own}{closest}")
                    )
                elif read := _Reader(sheet, layout, history, timezone, problems).read(max(rows_left, 1)):
                    count, rows_left = count + read, rows_left - read
                else:
                    passed.append((sheet.name, f"has the {layout.name} layout, but no congestion prices"))
            if not count and any(source is each for each in named):
                raise InputError.at(
                    *passed[0]
                    if passed
                    else (source.name if isinstance(source, Named) else source, "is empty")
                )
            unused += passed
    if len(problems) == before and not len(history.hours):
        for name, cause in unused or [("prices", "hold no price")]:
            problems.add(name, None, cause)
    if unused:
        history.notes.append(f"Passed over, as they hold no prices: {'; '.join(name for name, _ in unused)}.")
    return history


class _Reader:
    def __init__(
        self, sheet: Sheet, layout: Layout, history: PriceHistory, timezone: str, problems: Problems
    ) -> None:
        self._sheet, self._layout, self._history, self._problems = sheet, layout, history, problems
        self._timezone = CALENDARS[layout.calendar].timezone if layout.calendar else timezone
        self._iso = layout.name if layout.calendar else None
        self._seen: dict[tuple[int, int], int] = {}  # mentions of a repeated hour, by time and node

    def read(self, most_rows: int) -> int:
        """Returns the number of prices."""
        sheet, layout, count = self._sheet, self._layout, 0
        self._history.files.append(sheet.name)
        if layout.calendar:
            self._history.calendars.setdefault(layout.calendar, sheet.name)
        order: Order | None = "month_first" if layout.calendar else None
        for block in read_blocks(
            sheet, layout.columns, self._problems, order=order, keep=layout.keep, most_rows=most_rows
        ):
            if block.height:
                self._check_market(block)
                rows = layout.restate(block, sheet, self._problems).drop_nulls("clock")
                self._add(rows)
                count += block.height
            if len(self._problems) > 10 * limits.PROBLEMS_OF_A_KIND:
                self._problems.stop_if_any()
        return count

    def _check_market(self, rows: pl.DataFrame) -> None:
        for market in rows["market"].unique().drop_nulls().sort() if "market" in rows.columns else ():
            if market != "dam" and "day_ahead" not in market:
                raise real_time(self._sheet.name, self._iso, f"the market is {market.upper()}")

    def _add(self, rows: pl.DataFrame) -> None:
        absent = [name for name in ("id", "node", "alias", "later") if name not in rows.columns]
        rows = rows.with_columns(
            pl.lit(None, pl.Boolean if name == "later" else pl.String).alias(name) for name in absent
        )
        rows = rows.with_columns(key=pl.coalesce("id", "node")).drop_nulls("key")
        if rows.is_empty():
            return
        columns = self._columns(rows)
        starts, prices = self._starts(rows, columns), rows["price"].to_numpy()
        usable = np.flatnonzero((starts != _NEVER) & ~np.isnan(prices))
        for clash in self._history.add(starts[usable] // _HOUR_US, columns[usable], prices[usable]):
            at = usable[clash.positions]
            hours = utc_series(starts[at].astype("datetime64[us]")).dt.convert_time_zone(self._timezone)
            found = rows[at].with_columns(
                hour=hours.dt.strftime("%Y-%m-%dT%H:%M%:z"),
                other=clash.prices,
                where=pl.Series(self._history.files).gather(clash.files),
            )
            cause = "the price of '{key}' in the hour from {hour} is {price}, but {other} in {where}"
            self._problems.flag(found, True, cause)

    def _columns(self, rows: pl.DataFrame) -> Ints:
        nodes = rows.select("key", "id", "node", "alias").filter(pl.col("key").is_first_distinct())
        columns = self._history.columns(nodes.drop("key").rows())
        return columns[rows["key"].cast(pl.Enum(nodes["key"])).to_physical().to_numpy()]

    def _starts(self, rows: pl.DataFrame, columns: Ints) -> Ints:
        """In microseconds since 1970. The time zone is applied to each distinct time, not to each row."""
        distinct = rows["clock"].unique().sort()
        clock, fixed = rows["clock"].to_physical().to_numpy(), rows["fixed"].to_numpy()
        which = np.searchsorted(distinct.to_physical().to_numpy(), clock)

        def in_utc(times: pl.Series, ambiguous: str) -> Ints:
            placed = times.dt.replace_time_zone(self._timezone, ambiguous=ambiguous, non_existent="null")  # type: ignore[arg-type]
            return placed.to_physical().fill_null(_NEVER).to_numpy()

        early, late = in_utc(distinct, "earliest"), in_utc(distinct, "latest")
        if "ending" in rows.columns:  # when the clocks go forward, hour ending 3 starts at 1
            early = np.where(early == _NEVER, in_utc(distinct.dt.offset_by("-1h"), "earliest"), early)
            late = np.where(late == _NEVER, early, late)
        if self._iso is None and not fixed.all():
            self._history.unzoned = self._sheet.name
        starts = np.where(fixed, clock, early[which])
        twice = np.flatnonzero((early != late)[which] & ~fixed)
        for at, later in zip(twice.tolist(), rows["later"].gather(twice), strict=True):
            key = int(clock[at]), int(columns[at])
            self._seen[key] = mention = self._seen.get(key, 0) + 1
            if mention % 2 == 0 if later is None else later:
                starts[at] = late[which[at]]

        cause = f"the time {{clock}} does not occur on the clock of {self._timezone}, which skips that hour"
        self._problems.flag(rows, pl.Series(starts == _NEVER), cause)
        as_local = distinct.dt.replace_time_zone("UTC").dt.convert_time_zone(self._timezone)
        past_utc, past = (
            (each.dt.strftime("%M%S") != "0000").to_numpy()[which] for each in (as_local, distinct)
        )
        if len(within := np.flatnonzero(np.where(fixed, past_utc, past))):
            row = int(rows["row"][int(within[0])])
            raise real_time(self._sheet.name, self._iso, "this time is not on the hour", row)
        return starts
