"""Settles the outputs that the optimality conditions leave open, by a rule on the inputs.

Losses break most ties, since they curve the cost. They do not where prices are zero, or between buses
with no resistance between them. And where prices are negative, a point may meet the conditions at the top
of a curve.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ftr_assets.arrays import Bools, Floats, Ints
from ftr_assets.clearing.losses.newton import Search, alike
from ftr_assets.clearing.losses.pivoting import slots_of
from ftr_assets.clearing.losses.tangent import Hours, Tangent
from ftr_assets.tolerances import ZERO_PRICE

_FLAT = 1e-9  # a curvature, in price per MW
_NOISE = 1e-9
_MOST_DESCENTS = 4
_NUDGE_MW = 1.0


@dataclass(frozen=True)
class _Freedom:
    """The moves of tied columns that keep the priced rows full. Each is by hour."""

    downhill: Floats  # by column: a move that curves the cost down, or zeros
    movable: Bools  # by column: those in a move that leaves the cost alone
    pinned: Bools  # by branch: flows that such moves must leave alone


def settle_outputs(search: Search, tangent: Tangent, aim: Floats, span: Floats) -> Tangent:
    """Moves the hours of `search` off saddles, and to the optimum with the least sum of (x - aim)^2 / span.

    Takes and returns the tangent at all of them.
    """
    everything, freedom = np.arange(len(aim)), _freedom(tangent)
    for _ in range(_MOST_DESCENTS):
        if not _descend(search, freedom.downhill):
            break
        tangent = search.tangent(everything)
        freedom = _freedom(tangent)
    if not freedom.movable.any():
        return tangent
    _share(search, freedom, aim, span)
    return search.tangent(everything)


def _freedom(tangent: Tangent) -> _Freedom:
    hours, layout, columns = tangent.hours, tangent.layout, tangent.layout.columns
    tied = (np.abs(tangent.margins) <= ZERO_PRICE) & (hours.lower < hours.upper)
    tied = tied[:, :columns]
    found = _Freedom(np.zeros(tied.shape), np.zeros_like(tied), np.zeros(tangent.bend.shape, dtype=bool))
    priced = _priced(hours, columns)
    # With no price anywhere, nothing is curved but the offers themselves.
    is_free = np.abs(tangent.lmp).max(axis=1) <= ZERO_PRICE / 100
    found.movable[is_free] = (tied & (hours.curvature == 0))[is_free]
    doubtful = np.flatnonzero(~is_free & tied.any(axis=1))
    meter = sp.vstack([layout.branch_meter, layout.limits], format="csr")
    for group in alike(tied[doubtful].sum(axis=1), meter.shape[0]):
        which = doubtful[group]
        slots, rows = slots_of(tied[which]), slots_of(priced[which])
        by_branch, by_row = np.split(
            tangent.take(which).flows_of(slots, meter), [len(found.pinned.T)], axis=2
        )
        held = np.take_along_axis(by_row, rows[:, None], axis=2) * (rows >= 0)[:, None]
        basis, singular, _ = np.linalg.svd(held, full_matrices=False)
        basis *= (singular > _NOISE)[:, None]
        identity, used = np.eye(slots.shape[1]), slots >= 0
        allowed = identity * used[:, None] - basis @ basis.mT
        own = np.take_along_axis(hours.curvature[which], slots, axis=1)
        curvature = (by_branch * tangent.bend[which, None]) @ by_branch.mT + identity * own[:, None]
        reduced = allowed @ curvature @ allowed + identity - allowed
        for case in np.flatnonzero(np.linalg.eigvalsh(reduced)[:, 0] <= _FLAT):
            hour, here = which[case], used[case]
            bends, moves = np.linalg.eigh(reduced[case][here][:, here])
            if bends[0] < -_FLAT:
                found.downhill[hour, tied[hour]] = moves[:, 0]
            movable = np.linalg.norm(moves[:, np.abs(bends) <= _FLAT], axis=1) > 1e-6
            found.movable[hour, tied[hour]] = movable
            curved = np.abs(tangent.bend[hour]) > _FLAT / 100
            flows = by_branch[case][here][movable] * curved
            found.pinned[hour, _independent(flows, held[case][here][movable])] = True
    return found


def _priced(hours: Hours, columns: int) -> Bools:
    """By row: the equations, and the limits with a price."""
    return ((hours.values > ZERO_PRICE) | (hours.lower < 0))[:, columns:]


def _independent(flows: Floats, held: Floats) -> Ints:
    """The fewest columns of `flows` that, with those of `held`, determine all of them."""
    if not flows.any():
        return np.zeros(0, dtype=np.int64)
    basis, singular, _ = np.linalg.svd(held, full_matrices=False)
    basis = basis[:, singular > _NOISE]
    triangle, order = scipy.linalg.qr(flows - basis @ (basis.T @ flows), mode="r", pivoting=True)
    return order[: (np.abs(np.diag(triangle)) > 1e-7).sum()]


def _descend(search: Search, downhill: Floats) -> bool:
    """Starts again from a little way along each move. Returns whether any hour got cheaper."""
    which = np.flatnonzero(downhill.any(axis=1))
    if not len(which):
        return False
    part, columns, move = search.part(which), downhill.shape[1], downhill[which]
    values, lower, upper = (
        each[:, :columns] for each in (part.hours.values, part.hours.lower, part.hours.upper)
    )
    first = np.take_along_axis(move, (np.abs(move) > 1e-6).argmax(axis=1)[:, None], axis=1)
    one, other = (
        (values + way * np.sign(first) * move).clip(lower, upper) for way in (_NUDGE_MW, -_NUDGE_MW)
    )
    has_room = np.abs(one - values).sum(axis=1) >= np.abs(other - values).sum(axis=1) - 1e-6
    values[:] = np.where(has_room[:, None], one, other)
    converged = part.converge()
    search.catch_up()
    better = converged & (_cost(part) < _cost(search)[which] - 1e-6)
    search.hours.values[which[better]] = part.hours.values[better]
    search.hours.flow_mw[which[better]] = part.hours.flow_mw[better]
    return bool(better.any())


def _cost(search: Search) -> Floats:
    hours, columns = search.hours, search.layout.columns
    mw, duals = np.hsplit(hours.values, [columns])
    excess_mw = hours.flow_mw @ search.layout.rows.T - hours.limit_mw
    return np.vecdot(hours.cost + hours.curvature * mw / 2, mw) + np.vecdot(duals, excess_mw)


def _share(search: Search, freedom: _Freedom, aim: Floats, span: Floats) -> None:
    """The least squares are a dispatch with losses too, of the movable columns under the full rows."""
    which = np.flatnonzero(freedom.movable.any(axis=1))
    face, columns, firm = search.part(which), search.layout.columns, search.firm_price
    hours, movable = face.hours, freedom.movable[which]
    priced, flow_mw = _priced(hours, columns), hours.flow_mw @ face.layout.rows.T
    hours.curvature = movable / span[which].clip(_NOISE)
    hours.cost = -hours.curvature * aim[which]
    hours.limit_mw = np.where(priced, flow_mw, np.maximum(flow_mw, hours.limit_mw))
    for bound, dual_bound in ((hours.lower, -firm * priced), (hours.upper, firm)):
        bound[:, :columns] = np.where(movable, bound[:, :columns], hours.values[:, :columns])
        bound[:, columns:] = dual_bound
    hours.values[:, columns:] = 0
    branches = np.flatnonzero(freedom.pinned.any(axis=0))
    most = np.where(freedom.pinned[which][:, branches], firm, 0.0)
    face = replace(
        face,
        layout=face.layout.with_rows(sp.eye_array(hours.flow_mw.shape[1], format="csr")[branches]),
        hours=hours.with_rows(hours.flow_mw[:, branches], -most, most),
        overload_price=firm,
    )
    converged = face.converge()

    # The new outputs must be optimal at the old prices. Where they are not, the optimum found first stands.
    search.catch_up()
    check = search.hours.take(which)
    check.values[:, :columns], check.flow_mw = face.hours.values[:, :columns], face.hours.flow_mw
    check.flow_mw[~converged] = search.hours.flow_mw[which[~converged]]
    in_price, in_mw = Tangent(search.layout, check).errors()
    holds = converged & (in_price <= 5 * ZERO_PRICE) & (in_mw <= 1e-7)
    search.hours.values[which[holds]], search.hours.flow_mw[which[holds]] = (
        check.values[holds],
        check.flow_mw[holds],
    )
