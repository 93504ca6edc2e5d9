"""Small markets for the tests of settlement: Oren's examples, and seeded random ones."""

import random

from tests.support import random_cases
from tests.support.build import query, run_steps, write

HOUR = "2021-02-03T10:00,2021-02-03T11:00"
FEBRUARY = "2021-02-01T00:00,2021-03-01T00:00"
HOURS = 672


def settings(months=1, more="", first_month="2021-02", contingencies="none", **settlement):
    lines = "".join(f'{key} = "{value}"\n' for key, value in settlement.items())
    return (
        f'first_month = "{first_month}"\nmonths = {months}\n[grid]\ncontingencies = "{contingencies}"\n'
        f"[settlement]\n{lines}{more}"
    )


def resettle(folder, **changes):
    write(folder, {"market.toml": settings(**changes)})
    return run_steps(folder)


def one_hour():
    """A profile that is 1 in one hour and 0 in the rest of February, whose totals are then that hour's."""
    times = [f"2021-02-{day:02}T{hour:02}:00" for day in range(1, 29) for hour in range(24)]
    return "time,on\n" + "".join(f"{time},{int(HOUR.startswith(time))}\n" for time in times)


def oren(limit_12=100, g1_mw=1000, loads=((3, 500),), factors=(), held=(380, 140), when=HOUR):
    """The three buses of Oren (2013). Load is there in one hour only, unless `when` says otherwise."""
    profile = "on" if when == HOUR else ""
    files = {
        "market.toml": settings(),
        "branches": f"""
            branch,from_bus,to_bus,x,limit_mw,owner
            1-2,1,2,1,{limit_12},T12
            1-3,1,3,1,300,T13
            2-3,2,3,1,220,T23
        """.rstrip(),
        "offers": f"resource,bus,mw,price\nG1,1,{g1_mw},30\nG2,2,1000,45\nG3,3,1000,100\n",
        "loads": "load,bus,mw,profile\n" + "".join(f"L{bus},{bus},{mw},{profile}\n" for bus, mw in loads),
        "profiles": one_hour(),
        "outages": "branch,start,end,factor\n"
        + "".join(f"{name},{when},{share}\n" for name, share in factors),
    }
    if held:
        files["holdings"] = f"id,participant,source,sink,mw\nr13,A,1,3,{held[0]}\nr23,B,2,3,{held[1]}\n"
    return files


def values(folder, sql):
    """The last column as floats, by the other columns."""
    rows = query(folder, sql).rows()
    return {row[0] if len(row) == 2 else row[:-1]: float(row[-1]) for row in rows}


def posted(folder, kind):
    """What each participant has received for one kind of entry, over all revisions."""
    return values(
        folder,
        f"SELECT account, sum(amount) FROM ledger WHERE kind = '{kind}' AND account NOT LIKE 'operator:%' "
        "GROUP BY account HAVING sum(amount) <> 0",
    )


def random_market(seed, auctions=False):
    """Rows by table: every kind of right, on a grid with outages, deratings and a raised rating."""
    rng = random.Random(seed)
    case = random_cases.grid(rng)
    case |= random_cases.supply_and_demand(rng, case)
    for row in case["branches"]:
        row["owner"] = rng.choice(["T1", "T2", "T3", None])
        row |= {name: row[name] / 3 for name in ("limit_mw", "emergency_mw", "reverse_mw") if row.get(name)}
    case["outages"] = [
        {
            "branch": row["branch"],
            "start": f"2021-02-{rng.randint(2, 4):02}T00:00",
            "end": rng.choice(["2021-02-05T00:00", "2021-02-09T12:00"]),
            "factor": factor,
        }
        for row, factor in zip(rng.sample(case["branches"], 5), [0, 0, 0.5, 0.7, 1.3], strict=True)
    ]
    rights = random_cases.bids(rng, case, 14)
    case["holdings"] = random_cases.awarded(
        rights, {"id": [row["id"] for row in rights], "mw": [row["mw"] / 2 for row in rights]}
    )
    if auctions:
        for event in ("2021", "2021-r2", "2021-02"):
            case[f"bids/{event}"] = random_cases.bids(rng, case, 12)
    return case


def write_rows(folder, case, shuffle=None, **changes):
    toml = settings(**changes).replace('contingencies = "none"\n', "")
    return write(folder, random_cases.frames(case, shuffle) | {"market.toml": toml})
