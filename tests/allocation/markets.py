"""One 100 MW line from cheap power at A to a city at B. It is always full, and the price gap is 30."""

from tests.support.build import query, write

YEAR_HOURS, JANUARY_HOURS, FEBRUARY_HOURS = 8760, 744, 672
FILES = {
    "branches": "branch,from_bus,to_bus,x,limit_mw\nL,A,B,0.1,100",
    "offers": "resource,bus,mw,price\ncheap,A,1000,20\ndear,B,1000,50",
    "loads": "load,bus,mw,participant\nhomes,B,225,City\nworks,B,75,City",
}


def market(folder, files, months=1, allocation="", more="", calendar="utc"):
    settings = f'first_month = "2021-01"\nmonths = {months}\ncalendar = "{calendar}"\n'
    settings += f"[allocation]\n{allocation}\n{more}"
    return write(folder, FILES | {"market.toml": settings} | files)


def values(folder, sql):
    """The last column as floats, by the other columns."""
    return {row[0] if len(row) == 2 else row[:-1]: float(row[-1]) for row in query(folder, sql).rows()}


def account(folder, name):
    """What an account has received, by kind of entry."""
    totals = values(folder, f"SELECT kind, sum(amount) FROM ledger WHERE account = '{name}' GROUP BY kind")
    return {kind: amount for kind, amount in totals.items() if amount}


def assert_books_close(folder):
    assert query(folder, "SELECT entry FROM ledger GROUP BY entry HAVING sum(amount) <> 0").is_empty()
    assert round(sum(account(folder, "operator:congestion").values()), 2) == 0
