"""Matches the ends of rights with the nodes of a price history, and says which prices are missing."""

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Times
from ftr_assets.inputs.iso.history import SAME_PRICE, PriceHistory
from ftr_assets.inputs.limits import PROBLEMS_OF_A_KIND
from ftr_assets.inputs.problems import Problems, counted, listed, suggestion
from ftr_assets.rights.calendar import Calendar

_ENDS = ("source", "sink")
_MOST_SUGGESTIONS = 20


class Nodes:
    """`rights` gains `source_at` and `sink_at`: its columns in `prices`."""

    def __init__(self, rights: pl.DataFrame, history: PriceHistory, problems: Problems) -> None:
        self._history = history
        ends = pl.concat(rights.select("file", "row", name=end, id=f"{end}_id") for end in _ENDS)
        nodes = ends.unique(["name", "id"], keep="first", maintain_order=True)
        self._columns = np.full((nodes.height, 2), -1)
        self._labels = []
        for at, (file, row, name, node_id) in enumerate(nodes.rows()):
            self._labels.append(f"{name} ({node_id})" if node_id not in (None, name) else name)
            try:
                found = history.find(name, node_id)
                self._columns[at, : len(found)] = found
            except LookupError as error:
                problems.add(file, row, f"'{name}' {error}")
        numbered = nodes.select("name", "id", at=pl.int_range(pl.len()))
        for end in _ENDS:
            own = numbered.rename({"name": end, "id": f"{end}_id", "at": f"{end}_at"})
            rights = rights.join(
                own, on=[end, f"{end}_id"], how="left", nulls_equal=True, maintain_order="left"
            )
        self.rights = rights

    def prices(self, hours: Times, problems: Problems) -> Floats:
        """Hours x nodes. A node that is in some files by id and in others by name has the prices of both."""
        prices, twice = self._history.at(hours, self._columns[:, 0]), np.flatnonzero(self._columns[:, 1] >= 0)
        by_id, by_name = prices[:, twice], self._history.at(hours, self._columns[twice, 1])
        for hour, at in np.argwhere(np.abs(by_id - by_name) > SAME_PRICE)[:PROBLEMS_OF_A_KIND]:
            cause = f"disagree on '{self._labels[twice[at]]}' in the hour from {str(hours[hour])[:16]}Z"
            problems.add(
                "prices", None, f"{cause}: {by_id[hour, at]} by its id, {by_name[hour, at]} by its name"
            )
        prices[:, twice] = np.where(np.isnan(by_id), by_name, by_id)
        return prices

    def named(self, gaps: pl.DataFrame) -> pl.DataFrame:
        at = gaps.select(
            pl.when(pl.col("end") == "source").then("source_at").otherwise("sink_at")
        ).to_series()
        return gaps.with_columns(at=at, node=pl.Series(self._labels, dtype=pl.String).gather(at))

    def report_strangers(self, months: list[str], problems: Problems) -> None:
        """The nodes that are in no price file, of the rights in force in any of `months`."""
        first, last = (pl.col(name).dt.strftime("%Y-%m") for name in ("first_day", "last_day"))
        rights = self.rights.filter(
            (first <= months[-1]).fill_null(True), (last >= months[0]).fill_null(True)
        )
        for end in _ENDS:
            unpriced = pl.Series(self._columns[rights[f"{end}_at"].to_numpy(), 0] < 0)
            problems.unknown(rights.filter(unpriced), end, self._history.names, "in any price file")

    def report(self, gaps: pl.DataFrame, calendar: Calendar, problems: Problems) -> None:
        """A problem for each node without prices, and one for all nodes that lack the same hours."""
        if gaps.is_empty():
            return
        gaps = gaps.with_columns(
            stranger=pl.when(pl.Series(self._columns[gaps["at"].to_numpy(), 0] < 0)).then("node")
        )
        groups = gaps.group_by("stranger", "missing_hours", "when", maintain_order=True).agg(
            pl.col("node", "right_id").unique(maintain_order=True), pl.col("file", "row").first()
        )
        known = self._history.names
        for at, each in enumerate(groups.head(PROBLEMS_OF_A_KIND).iter_rows(named=True)):
            nodes = listed([f"'{name}'" for name in each["node"]])
            cause = f"no price for {nodes} in {counted(each['missing_hours'], 'hour')} ({each['when']}), "
            cause += f"needed by right{'s' * (len(each['right_id']) > 1)} {listed(each['right_id'])}"
            if each["stranger"]:
                hint = suggestion(each["stranger"], known, 0.75) if at < _MOST_SUGGESTIONS else ""
                cause += f"; the node is in no price file{hint}"
            problems.add(each["file"], each["row"], cause)
        advice = "--allow-gaps settles the hours that have prices and lists the rest; --month picks months"
        advice += "; --calendar sets the clock, which is now UTC" * (calendar.timezone == "UTC")
        problems.add(
            "prices", None, f"are incomplete for {counted(gaps['right_id'].n_unique(), 'right')}. {advice}"
        )
