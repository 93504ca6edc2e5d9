"""Attribution on random markets, against the brute-force model of the grid."""

from collections import Counter
from datetime import UTC, datetime
from functools import cache

import pytest

from tests.settlement.markets import HOUR, oren, posted, random_market, settings, values, write_rows
from tests.support import brute
from tests.support.build import exactly, query, run_steps, write


def ratings_at(case, hour):
    def at(text):
        return datetime.fromisoformat(text).replace(tzinfo=UTC)

    return tuple(
        (row["branch"], row["factor"]) for row in case["outages"] if at(row["start"]) <= hour < at(row["end"])
    )


def expected_of(folder, case):
    """Flowgate cuts by right, shortfall by cause and credits by owner, straight from the market's rules."""
    rights, owner = (
        brute.rights_of(case["holdings"]),
        {row["branch"]: row["owner"] for row in case["branches"]},
    )
    grid = cache(lambda ratings: brute.Grid(case, dict(ratings)))
    cuts, causes, credits = Counter(), Counter(), Counter()
    # Nothing varies within a state of the grid, so its first hour stands for all of them.
    states = (
        "SELECT min(hour_start), count(*), bool_and(feasible) FROM hours JOIN adequacy USING (hour_start)"
    )
    for hour, count, feasible in query(folder, f"{states} GROUP BY outages").rows():
        ratings, now = ratings_at(case, hour), f"WHERE hour_start = '{hour}'"
        price = values(folder, f"SELECT node, congestion FROM prices {now}")

        def uses(limits, key, price=price):
            by_key = {limit.key: limit for limit in limits}
            limit = by_key.get(key) or by_key[(*key[:2], None)]
            found = {}
            for name, legs in rights.items():
                first, exercised = legs[0], 1
                if first["kind"] == "option":
                    legs, exercised = (
                        [first | {"kind": "obligation"}],
                        price[first["sink"]] > price[first["source"]] + 1e-8,
                    )
                found[name] = first["mw"] * exercised * grid(()).use(legs, limit)
            return found

        for row in query(folder, f"FROM binding_constraints {now} AND element <> 'dc'").to_dicts():
            key, worth = (row["element"], row["direction"], row["contingency"]), row["shadow_price"] * count
            change_mw = row["limit_mw"] * (1 - 1 / dict(ratings).get(key[0], 1))
            credits[owner.get(key[0])] += worth * max(0, change_mw)
            use = uses(grid(ratings).limits, key)
            total, market = sum(use.values()), row["market_flow_mw"]
            if feasible or total <= market + 1e-5:
                continue
            for name in use:
                cuts[name] += worth * use[name] * min(1, 1 - market / total) if total > 1e-5 else 0
            derated = min(max(0, -change_mw), total - market)
            causes["derating", key[0]] += worth * derated
            out = [branch for branch, share in ratings if share == 0]

            def flow(lost, key=key, uses=uses):
                return sum(uses(grid(tuple((branch, 0) for branch in lost)).limits, key).values())

            added = {branch: flow([branch]) - flow([]) for branch in out}
            if max(added.values(), default=0) < 1e-5 and total > flow([]) + 1e-5:
                added = {branch: total - flow([each for each in out if each != branch]) for branch in out}
            added = {branch: mw for branch, mw in added.items() if mw > 1e-5}
            rest = worth * (total - market - derated)
            for branch, mw in added.items():
                causes["outage", branch] += rest * mw / sum(added.values())
            causes["oversold", None] += rest * (not added)
    credits.pop(None, None)
    return [
        {key: each for key, each in found.items() if abs(each) > 0.01} for found in (cuts, causes, credits)
    ]


@pytest.mark.parametrize("seed", [7, 11])
def test_cuts_causes_and_credits_match_brute_force(tmp_path, seed):
    case = random_market(seed)
    # Where rights do not balance within an island, their use depends on where the rest is made up.
    case["holdings"] = [row for row in case["holdings"] if row["kind"] != "energy"]
    if len(brute.Grid(case, {row["branch"]: row["factor"] for row in case["outages"]}).islands) > 1:
        case["outages"] = case["outages"][2:]
    run_steps(write_rows(tmp_path, case, shortfall="flowgate"))
    cuts, causes, credits = expected_of(tmp_path, case)
    assert cuts and {cause for cause, _ in causes} >= {"derating", "outage"}
    assert values(tmp_path, "SELECT right_id, cut FROM settlements WHERE abs(cut) > 0.01") == pytest.approx(
        cuts, abs=0.006
    )
    by_cause = "SELECT cause, branch, sum(amount) FROM shortfall_causes GROUP BY ALL"
    assert values(tmp_path, by_cause) == pytest.approx(causes, abs=0.01)
    assert posted(tmp_path, "rating_credit") == pytest.approx(credits, abs=0.011)


def test_outages_that_add_flow_only_together_share_the_shortfall(tmp_path):
    """Line `ab` is idle while either of the two ties across it is in, and carries all of it without both."""
    files = oren() | {
        "market.toml": settings(shortfall="owner"),
        "branches": "branch,from_bus,to_bus,x,limit_mw,owner\nab,1,3,1,50,T\n"
        "tie1,1,3,0,,U\ntie2,1,3,0,,V\nspur,1,2,1,,W\nfar1,2,4,1,,X\nfar2,2,4,1,,X\n",
        "outages": f"branch,start,end\ntie1,{HOUR}\ntie2,{HOUR}\nfar1,{HOUR}\n",
        "holdings": "id,participant,source,sink,mw\nr13,A,1,3,150\n",
    }
    run_steps(write(tmp_path, files))
    assert posted(tmp_path, "owner_charge") == exactly({"U": -3500, "V": -3500})
