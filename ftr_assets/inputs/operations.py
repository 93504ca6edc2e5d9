"""The tables behind the dispatch: offers, loads, profiles and outages."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Times
from ftr_assets.inputs.ac import AC_COLUMNS
from ftr_assets.inputs.grid import GridTables
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.table import Column, Source, needed, read_table
from ftr_assets.rights.calendar import utc_series

_BUS = needed("bus", meaning="Bus that it is at")
_PROFILE = Column("profile", meaning="Column of `profiles` that multiplies `mw`")
OPERATION_TABLES = {
    "offers": (
        needed("resource", meaning="Name; several rows make a stepped offer"),
        _BUS,
        needed("mw", "number", meaning="Size of the step"),
        needed("price", "number", meaning="Price of its first MW"),
        Column("min_mw", "number", meaning="Minimum output of the whole resource, given once or repeated"),
        Column("fixed_cost", "number", default=0.0, meaning="Added to each hour's cost"),
        Column("slope", "number", default=0.0, least=0, meaning="Rise in price for each MW of the step"),
        _PROFILE,
        Column("participant", meaning="Who offers it"),
    ),
    "loads": (
        needed("load", meaning="Name of the load"),
        _BUS,
        needed("mw", "number", meaning="Demand; a fixed one may be negative"),
        Column("price", "number", meaning="The most that it pays for its first MW; blank is fixed demand"),
        Column("slope", "number", default=0.0, least=0, meaning="Fall in that price for each MW"),
        _PROFILE,
        Column("participant", meaning="Its supplier, who bears uplift; blank is the load itself"),
    ),
    "profiles": (needed("time", "time", meaning="Start of the hour; each further column is a profile"),),
    "outages": (
        needed("branch", meaning="Branch that is out or re-rated"),
        needed("start", "time", meaning="When it begins; it counts in every hour that it touches"),
        needed("end", "time", meaning="When it is over"),
        Column("factor", "number", default=0.0, least=0, meaning="Share of the ratings left; 0 takes it out"),
        Column("planned", "flag", default=False, meaning="Whether allocations and auctions see it"),
    ),
}


@dataclass(frozen=True)
class Operations:
    offers: pl.DataFrame
    loads: pl.DataFrame
    profiles: pl.DataFrame  # sorted by `time`
    outages: pl.DataFrame

    @property
    def profile_names(self) -> list[str]:
        """Those that an offer or a load uses."""
        return (
            pl.concat([self.offers["profile"], self.loads["profile"]]).drop_nulls().unique().sort().to_list()
        )

    def profiles_at(self, hours: Times) -> pl.DataFrame:
        wanted = utc_series(hours).to_frame("time")
        return wanted.join(
            self.profiles.select("time", *self.profile_names), on="time", how="left", maintain_order="left"
        )

    def check_hours(self, hours: Times, timezone: str, problems: Problems) -> None:
        """Every profile in use needs a value in each of `hours`."""
        if self.profiles.is_empty():
            # A profile that is not even a column has been reported as unknown.
            waiting = pl.col("profile").is_in(self.profiles.columns) & pl.col("profile").is_first_distinct()
            for table in (self.offers, self.loads) if len(hours) else ():
                problems.flag(table, waiting, "the profile '{profile}' has no rows")
            return
        if not self.profile_names or self.profiles["time"].has_nulls():
            return
        missing = hours[~np.isin(hours, self.profiles["time"].to_numpy())]
        if len(missing):
            first, last = (
                utc_series(missing[[0, -1]]).dt.convert_time_zone(timezone).dt.strftime("%Y-%m-%dT%H:%M%:z")
            )
            cause = f"has no row for {len(missing)} of the hours to dispatch, between {first} and {last}"
            problems.add(self.profiles["file"][0], None, cause)


def spelt_profile(names: list[str]) -> pl.Expr:
    """The column `profile` as `names` spell it, whatever its case; null for a stranger."""
    by_lower_case = {name.lower(): name for name in names} | {name: name for name in names}
    return pl.coalesce(
        each.replace_strict(by_lower_case, default=None, return_dtype=pl.String)
        for each in (pl.col("profile"), pl.col("profile").str.to_lowercase())
    )


def read_operations(
    sources: Mapping[str, Source], grid: GridTables, timezone: str, problems: Problems, ac: bool = False
) -> Operations:
    def read(name: str, others: Column | None = None) -> pl.DataFrame:
        columns = OPERATION_TABLES[name] + AC_COLUMNS.get(name, ()) * ac
        return read_table(sources.get(name), columns, problems, timezone, others)

    offers, loads, outages = read("offers"), read("loads"), read("outages")
    before = len(problems)
    profiles = read("profiles", others=Column("", "number", filled=True))
    names = [name for name in profiles.columns if name not in ("time", "file", "row")]
    unreadable = len(problems) > before and not names
    problems.repeated(profiles, "time")
    off_hour = pl.col("time").dt.convert_time_zone(timezone).dt.strftime("%M%S") != "0000"
    problems.flag(profiles, off_hour, "time is not the start of an hour")

    spelt = spelt_profile(names)
    offers, loads = (
        table.with_columns(profile=spelt.fill_null(pl.col("profile"))) for table in (offers, loads)
    )
    for table in (offers, loads):
        problems.unknown(table, "bus", grid.buses, "a bus")
        if not unreadable:
            problems.unknown(table, "profile", names, "a column of the profiles table")
    scaled = pl.concat([offers["profile"], loads.filter(pl.col("price").is_not_null())["profile"]])
    for name in sorted(set(scaled.drop_nulls()) & set(names)):
        report = profiles.select("file", "row", value=pl.nth(profiles.columns.index(name)), name=pl.lit(name))
        problems.flag(
            report,
            pl.col("value") < 0,
            "{name} is {value}, but it scales an offer or a bid, which cannot be negative",
        )

    offers = problems.disagreeing(
        offers.with_columns(pl.col("min_mw").replace(0, None)), "resource", "bus", "participant", "min_mw"
    )
    minimum, capacity = pl.col("min_mw"), pl.col("mw").sum().over("resource")
    problems.flag(
        offers,
        (pl.col("mw") < 0) & ~(minimum <= pl.col("mw")).fill_null(False),
        "mw is {mw}, but must be at least 0",
    )
    too_high = (
        (minimum > capacity + 1e-9)
        & pl.col("resource").is_first_distinct()
        & ~pl.col("mw").has_nulls().over("resource")
    )
    problems.flag(offers, too_high, "min_mw {min_mw} is more than resource '{resource}' offers")

    loads = problems.disagreeing(loads, "load", "participant")
    if ac:  # there a shunt is a part of the grid
        loads = loads.with_columns(pl.col("mw") - pl.col("shunt_mw").fill_null(0))
    priced = pl.col("price").is_not_null()
    problems.flag(loads, priced & (pl.col("mw") < 0), "mw is {mw}, but only a fixed load can be negative")
    problems.flag(loads, ~priced & (pl.col("slope") > 0), "a slope needs a price")

    problems.unknown(outages, "branch", grid.names("branches", "branch"), "a branch")
    problems.flag(outages, pl.col("end") <= pl.col("start"), "end is not after start")
    return Operations(offers, loads, profiles.sort("time"), outages)
