"""The simultaneous feasibility test on the AC model, and the capacity that it leaves for an event."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats
from ftr_assets.clearing.ac_rights.loading import Tangents
from ftr_assets.clearing.ac_rights.setting import best_setting
from ftr_assets.clearing.ac_rights.unloaded import gauged
from ftr_assets.clearing.ac_rights.window import AcWindow
from ftr_assets.clearing.feasibility import VIOLATIONS, Release, in_period
from ftr_assets.grid.ac.gauges import Gauges
from ftr_assets.grid.ac.power_flow import DivergedError
from ftr_assets.grid.states import GridState, Ratings
from ftr_assets.rights.book import book_of, holdings, legs_of
from ftr_assets.rights.kinds import kind_is
from ftr_assets.rights.periods import Period
from ftr_assets.rights.uses import Uses

CONTROLS = pl.Schema(
    dict.fromkeys(["month", "tou", "outages", "element"], pl.String())
    | dict.fromkeys(["mw", "shift_deg", "tap"], pl.Float64())
)


@dataclass(frozen=True)
class Fitted:
    """The rights held in a window, at the best setting of the controls that was found."""

    window: AcWindow
    beyond: Tangents
    exceeded: pl.DataFrame


def fit(window: AcWindow, known: Iterable[Floats] = ()) -> Fitted:
    """Sets the controls, if they must move: as `known` to fit, or else to the least excess that is found."""
    controls = window.gauges.controls
    try:
        at_rest = _at(window, window.setting)
        if at_rest.exceeded.is_empty() or not len(controls):
            return at_rest
    except DivergedError:
        if not len(controls):
            raise
    for setting in known:
        with suppress(DivergedError):
            if (as_known := _at(window, setting)).exceeded.is_empty():
                return as_known
    return _at(window, best_setting(window))


def _at(window: AcWindow, setting: Floats) -> Fitted:
    window = replace(window, setting=setting)
    beyond = window.near(window.unawarded, 0)
    return Fitted(window, beyond, window.exceeded(beyond))


def fit_book(release: Release, book: pl.DataFrame, stored: pl.DataFrame | None = None) -> list[Fitted]:
    """`stored` has the `feasibility_controls` of the events that awarded the book, in their order."""
    windows = _unfitted(replace(release, part=1.0), book.clear(), np.zeros(0), book)
    return [fit(window, () if stored is None else _settings_in(stored, window)) for window in windows]


def _settings_in(stored: pl.DataFrame, window: AcWindow) -> Iterator[Floats]:
    """The different settings for the window's months and state, the latest first."""
    months = [period.month for period in window.periods]
    rows = stored.filter(pl.col("month").is_in(months), pl.col("outages").eq_missing(window.state.name))
    groups = rows.partition_by("event", "stage", "month", "tou")[::-1]
    for setting in dict.fromkeys(tuple(window.gauges.controls.setting_of(each)) for each in groups):
        yield np.clip(setting, *window.control_range)


def violations_of(fitted: Sequence[Fitted]) -> pl.DataFrame:
    rows = [in_period(each.exceeded, period) for each in fitted for period in each.window.periods]
    return pl.concat([VIOLATIONS.to_frame(), *rows]).sort("month", "tou", maintain_order=True)


def controls_of(windows: Sequence[AcWindow], settings: Sequence[Floats]) -> pl.DataFrame:
    """The table `feasibility_controls`."""
    found = [CONTROLS.to_frame()]
    for window, setting in zip(windows, settings, strict=True):
        rows = window.gauges.controls.describe(setting).with_columns(
            outages=pl.lit(window.state.name, pl.String)
        )
        found += [in_period(rows, period).select(CONTROLS.names()) for period in window.periods]
    return pl.concat(found).sort("month", "tou", "outages", "element")


def offer(
    release: Release, requests: pl.DataFrame, sign: Floats, book: pl.DataFrame, kept: Bools | None = None
) -> tuple[list[AcWindow], pl.DataFrame]:
    """The tests that awards must pass on top of `book`, and the limits that had to rise to the rights held.

    Rows of the book that are not `kept` give their capacity back, but still count for raised limits.
    """
    if requests.is_empty() and kept is None:  # nothing to test, and the test is dear
        return [], VIOLATIONS.to_frame()
    windows, fitted = [], []
    known: dict[tuple[Gauges, bytes], Fitted] = {}
    for window in _unfitted(release, requests, sign, book, kept):
        if (key := (window.gauges, window.held_mw.tobytes())) not in known:
            known[key] = fit(replace(window, counted=sp.csr_array((len(window.held_mw), 1))))
        window = replace(window, setting=known[key].window.setting)
        window.tolerate(known[key].beyond)
        fitted.append(replace(known[key], window=window))
        if kept is not None:
            window = replace(window, held_mw=window.held_mw * np.pad(kept, (0, len(sign))), held_fit=False)
        windows.append(replace(window, part=release.part))
    return windows, violations_of(fitted).sort(VIOLATIONS.names())


def _unfitted(
    release: Release, requests: pl.DataFrame, sign: Floats, book: pl.DataFrame, kept: Bools | None = None
) -> Iterator[AcWindow]:
    # Reactive factors stand in for what this model computes.
    network = replace(release.network, reactive_factor=np.ones(len(release.network.elements)))
    rights = book_of([book, requests])
    uses, mw = Uses.of(rights, network), np.pad(book["mw"].to_numpy(), (0, len(sign)))
    # A master problem needs a variable, even with no requests.
    entries = sign, (book.height + np.arange(len(sign)), np.arange(len(sign)))
    counted = sp.csr_array(entries, shape=(rights.height, max(1, len(sign))))
    alike: dict[tuple[Ratings, bytes], list[Period]] = {}
    for period, ratings in release.states():
        alike.setdefault((ratings, period.covered_by(rights).tobytes()), []).append(period)
    limits: dict[tuple[Ratings, bool], tuple[Gauges, Floats]] = {}
    for (ratings, _), periods in alike.items():
        covers = periods[0].covered_by(rights)
        staying = book.with_columns(mw=(mw * covers)[: book.height] * (True if kept is None else kept))
        on_offer = requests.filter(covers[book.height :] & (sign > 0))
        key = ratings, _sells_energy(holdings(staying, None)) or _sells_energy(on_offer)
        if key not in limits:
            limits[key] = gauged(GridState.of(network, ratings), release.share, key[1], uses)
        gauges, table = limits[key]
        in_window = sp.csr_array(sp.diags_array(covers * 1.0) @ counted)
        yield AcWindow(
            tuple(periods), gauges, uses, mw * covers, in_window, table.copy(), gauges.controls.at_rest
        )


def _sells_energy(rights: pl.DataFrame) -> bool:
    """Without a forward sale nothing could cover losses, so the reference bus makes them up."""
    return legs_of(rights).filter(kind_is(lambda kind: kind.leg == "node"))["source"].count() > 0
