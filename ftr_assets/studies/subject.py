"""The case under study, and its dispatch under other outages and loads."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints, Times
from ftr_assets.clearing.contracts import Contracts
from ftr_assets.clearing.day_ahead import DayAhead, dispatch_hours
from ftr_assets.grid.network import positions
from ftr_assets.grid.states import HOUR, GridState, ratings_by_hour
from ftr_assets.inputs.allocation import contracts_of
from ftr_assets.inputs.case import Case, CaseLike, TableLike, read_case
from ftr_assets.inputs.contracts import check_schedules
from ftr_assets.inputs.problems import Problems, suggestion
from ftr_assets.inputs.watch import settings_of
from ftr_assets.rights.calendar import utc_series
from ftr_assets.settlement.targets import NodePrices, ShadowPrices, shadow_prices
from ftr_assets.studies.hours import Hours, hours_in, representative
from ftr_assets.tolerances import tidy

NodePair = tuple[str, str]  # source and sink
_OUTAGE = ["branch", "start", "end", "factor"]


@dataclass(frozen=True, eq=False)
class Subject:
    """Only `read` and the checks may be used before the problems are known to be none."""

    case: Case
    contracts: Contracts
    period: Times
    sample: int
    notes: list[str]

    @classmethod
    def read(
        cls,
        given: CaseLike,
        problems: Problems,
        contingencies: TableLike | None,
        period: str | None,
        sample: int,
        network: str | None = None,
    ) -> "Subject":
        case = read_case(given, problems, contingencies, network)
        hours, contracts = hours_in(case, period, problems), contracts_of(given, case, problems)
        case.operations.check_hours(hours, case.calendar.timezone, problems)
        check_schedules(contracts, case, hours, problems)
        if sample < 1:
            problems.add("sample", None, f"{sample} is not a positive number of hours")
        return cls(case, contracts, hours, sample, [])

    @classmethod
    def lossless(
        cls,
        given: CaseLike,
        problems: Problems,
        contingencies: TableLike | None,
        period: str | None,
        sample: int,
    ) -> "Subject":
        """For a study that rests on shift factors. The model decides how shunts and shifters are read."""
        subject = cls.read(given, problems, contingencies, period, sample, "dc")
        is_folder = isinstance(given, str | Path) and Path(given).is_dir()
        if is_folder and (model := settings_of(Path(subject.case.name)).dispatch.network) != "dc":
            subject.notes.append(f"This study is on the lossless DC model, not on {model}.")
        return subject

    def check_paths(self, paths: Sequence[NodePair], problems: Problems) -> None:
        for source, sink in paths:
            check_names("path", (source, sink), self.case.grid.nodes, "a bus or a hub", problems)
            if source == sink:
                problems.add("path", None, f"source and sink are both '{sink}'")

    @property
    def branches(self) -> tuple[str, ...]:
        return self.case.grid.names("branches", "branch")

    def outages(self, planned_only: bool) -> pl.DataFrame:
        rows = self.case.operations.outages
        return (rows.filter("planned") if planned_only else rows).select(_OUTAGE)

    def hours(self, outages: pl.DataFrame) -> Hours:
        """The hours to dispatch, if the grid has these outages."""
        period, case = self.period, self.case
        state = np.zeros(len(period), dtype=np.int64)
        for number, members in enumerate(ratings_by_hour(case.network, outages, period).values()):
            state[members] = number
        scheduled = self.contracts.scheduled(case.network, period)
        inputs = [
            *case.operations.profiles_at(period).drop("time"),
            *map(pl.Series, [state, *(scheduled.within_mw + scheduled.beyond_mw).T]),
        ]
        hours = representative(period, case.calendar, inputs, self.sample)
        if hours.is_sample:
            self.notes.append(
                f"These are estimates from a sample of {len(hours.times):,} of the {hours.count:,} hours."
            )
        return hours

    def dispatch(
        self, hours: Hours, outages: pl.DataFrame, load_scale: float = 1, bid_scale: float = 1
    ) -> "Outcome":
        inputs = self.case.day_ahead(hours.times)
        # With a name of its own, each step of a load can be valued at its own price.
        loads = inputs.loads.sort("load", "bus", "price", "slope", "mw", "profile").with_columns(
            pl.col("mw") * load_scale,
            pl.col("price") * bid_scale,
            load=pl.row_index().cast(pl.String).str.zfill(9),
        )
        inputs = replace(inputs, outages=outages, loads=loads, contracts=self.contracts)
        return Outcome(inputs, dispatch_hours(inputs), hours.weight)


def check_names(
    argument: str, names: Collection[str], known: Collection[str], what: str, problems: Problems
) -> None:
    for name in names:
        if not isinstance(name, str):
            problems.add(argument, None, f"names are text, so write '{name}'")
        elif name not in known:
            problems.add(argument, None, f"'{name}' is not {what}{suggestion(name, known)}")


def with_outages(
    outages: pl.DataFrame, factors: dict[str, float], starts: Times, ends: Times
) -> pl.DataFrame:
    """`outages`, and each branch of `factors` at that share of its ratings in each span of time."""
    branches = pl.DataFrame(list(factors.items()), {"branch": pl.String, "factor": pl.Float64}, orient="row")
    spans = pl.DataFrame({"start": utc_series(starts), "end": utc_series(ends)})
    return pl.concat([outages, branches.join(spans, how="cross").select(_OUTAGE)])


def throughout(outages: pl.DataFrame, factors: dict[str, float], hours: Times) -> pl.DataFrame:
    return with_outages(outages, factors, hours[:1], hours[-1:] + HOUR)


@dataclass(frozen=True, eq=False)
class Outcome:
    """One dispatch of a study's hours. Hours run along the first axis of every array."""

    inputs: DayAhead
    tables: dict[str, pl.DataFrame]
    weight: Floats

    def _array(self, table: str, column: str) -> Floats:
        rows = self.tables[table]
        return rows[column].to_numpy().reshape(len(self.weight), rows.height // len(self.weight))

    @cached_property
    def prices(self) -> NodePrices:
        congestion, lmp = self._array("prices", "congestion"), self._array("prices", "lmp")
        return NodePrices(self.inputs.hours, self.inputs.network.nodes, congestion, lmp)

    @cached_property
    def states(self) -> list[tuple[GridState, Ints]]:
        return self.inputs.contracts.states(self.inputs.network, self.inputs.outages, self.inputs.hours)

    @cached_property
    def shadow(self) -> list[ShadowPrices]:
        is_ac = self.inputs.network_model == "ac"
        return shadow_prices(self.states, self.inputs.hours, self.tables["binding_constraints"], is_ac)

    def by_bus(self, table: str) -> Floats:
        """The MW of `dispatch` or `served_load` at each bus."""
        mw, buses = self._array(table, "mw"), self.inputs.network.buses
        total = np.zeros((len(mw), len(buses)))
        np.add.at(total.T, positions(self.tables[table]["bus"].head(mw.shape[1]), buses), mw.T)
        return total

    def flows_mw(self) -> Floats:
        """On the branches, by the DC model and without contracts' schedules. Enough to rank them."""
        injection_mw, link_mw = (
            self.by_bus("dispatch") - self.by_bus("served_load"),
            self._array("link_flows", "mw"),
        )
        flows_mw = np.zeros((len(self.weight), len(self.inputs.network.branches)))
        for state, members in self.states:
            topology = state.topology
            on_elements = (
                topology.flows(injection_mw[members].T, link_mw[members].T).T + topology.shift_flow_mw
            )
            flows_mw[members] = on_elements[:, : flows_mw.shape[1]]
        return flows_mw

    def _of_contracts(self, amount: pl.Expr) -> Floats:
        flows = self.tables["contract_flows"].select("hour_start", amount=amount)
        hour = np.searchsorted(self.inputs.hours, flows["hour_start"].to_numpy())
        return np.bincount(hour, flows["amount"].to_numpy(), len(self.weight)).astype(float)

    def _curtailment(self) -> Floats:
        """The value of what contracts' schedules lose. Within a contract's limit, a MW has its own price."""
        inputs = self.inputs
        scheduled = inputs.contracts.scheduled(inputs.network, inputs.hours)
        within = inputs.contracts.curtailment_price, scheduled.within_mw
        beyond = inputs.unserved_price, scheduled.beyond_mw
        (cheap, cheap_mw), (dear, dear_mw) = sorted([within, beyond], key=lambda part: part[0])
        lost_mw = pl.col("scheduled_mw") - pl.col("mw")
        first_mw = pl.min_horizontal(lost_mw, pl.Series(cheap_mw[tidy(cheap_mw + dear_mw) > 0]))
        return self._of_contracts(cheap * first_mw + dear * (lost_mw - first_mw))

    def burden(self) -> Floats:
        """What the dispatch minimises: offer cost and penalties, less the value of the priced load served."""
        inputs, totals = self.inputs, self.tables["hours"]
        priced = inputs.loads["price"].is_not_null().to_numpy()
        served_mw = self._array("served_load", "mw")[:, priced]
        price, slope = (inputs.loads[name].to_numpy()[priced] for name in ("price", "slope"))
        return (
            (totals["cost"] + inputs.overload_price * totals["overload_mw"]).to_numpy()
            + inputs.unserved_price * totals["unserved_mw"].to_numpy()
            + self._curtailment()
            - (served_mw @ price - served_mw**2 @ slope / 2)
        )

    def means(self) -> dict[str, float]:
        """Per hour. The rent is what is left for rights after the refunds to contracts."""
        totals = self.tables["hours"]
        refunds = self._of_contracts(pl.col("refunded_mw") * pl.col("price"))
        totals = totals.with_columns(pl.col("rent") - pl.Series(refunds))
        names = ("cost", "rent", "unserved_mw", "overload_mw")
        return {name: float(self.weight @ totals[name].to_numpy()) for name in names}
