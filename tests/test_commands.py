"""The `ftr` command as a user meets it."""

import csv
import io
import itertools
import re
from types import SimpleNamespace

import polars as pl
import pytest

from tests.support.build import by, exactly, ftr, python, query, write

CASE = {
    "branches": "branch,from_bus,to_bus,x,limit_mw\np,007,7,1,100\nq,007,7,1,100",
    "offers": "resource,bus,mw,price\ncheap,007,500,10\n[red]dear,7,500,30",
    "loads": "load,bus,mw\nd,7,300",
    "wanted": "id,participant,source,sink,mw,price\n[b]a,P,007,7,150,4",
}


def written(folder, name):
    return pl.read_csv(
        folder / f"{name}.csv", schema_overrides={"node": pl.String} if "prices" in name else None
    )


@pytest.mark.parametrize(("flags", "sent"), [([], 100), (["--contingencies", "none"], 200)])
def test_dispatch_writes_its_tables(flags, sent, tmp_path):
    ran = ftr("dispatch", write(tmp_path, CASE), "--out", tmp_path / "out", *flags)
    assert ran.status == 0
    assert by(written(tmp_path / "out", "prices"), "node", "lmp") == {"007": 10, "7": 30}
    assert written(tmp_path / "out", "hours")["rent"].item() == exactly(20 * sent)


def test_auction_allocate_and_sft(tmp_path):
    case, wanted, out = write(tmp_path, CASE), tmp_path / "wanted.csv", tmp_path / "out"
    ran = ftr("auction", case, wanted, "--capacity", 0.75, "--out", out)
    assert (ran.status, "[b]a" in ran.out) == (0, True)
    assert written(out, "awards").select("mw", "price", "amount").row(0) == (75, 4, 300)
    assert ftr("allocate", case, wanted, "--out", out).status == 0
    assert written(out, "allocations")["mw"].item() == exactly(100)
    assert ftr("sft", case, wanted, "--out", out).status == 1
    assert written(out, "violations").select("element", "contingency", "flow_mw").rows() == [
        ("p", "q", 150),
        ("q", "p", 150),
    ]
    assert ftr("sft", case, wanted, "--contingencies", "none").status == 0
    assert ftr("auction", case, wanted, "--capacity", 75).status == 2


def test_single_calculations_do_not_load_dagster(tmp_path):
    script = (
        "import sys; from pipelines.cli import main; main(sys.argv[1:]); sys.exit('dagster' in sys.modules)"
    )
    ran = python("-c", script, "dispatch", write(tmp_path, CASE))
    assert (ran.returncode, "Mean prices" in ran.stdout) == (0, True)


def test_bad_input_lists_every_problem_and_writes_nothing(tmp_path):
    files = {
        "market.toml": 'first_month = "2020-01"\nmonths = 1\n[capacity]\nanual = 0.5\n',
        "branches": "branch,from_bus,to_bus,x,limit_mw\np,A,B,one,100\np,A,B,1,-5",
        "offers": "resource,bus,mw,price\ng,C,10,",
        "loads": "load,bus\nd,B",
        "outages": "branch,start,end\np,2020-01-02,2020-01-01",
        "bids/2020-13": "id",
    }
    ran = ftr("run", write(tmp_path, files))
    assert ran.status == 2
    for expected in (
        "market.toml, row 4: the setting 'capacity.anual' is unknown; did you mean 'capacity.annual'?",
        "branches.csv, row 2: x 'one' is not a number",
        "branches.csv, row 3: limit_mw is -5",
        "branches.csv, row 3: branch 'p' is already in row 2",
        "offers.csv, row 2: price is blank",
        "offers.csv, row 2: bus 'C' is not a bus",
        "the column 'mw' is missing",
        "outages.csv, row 2: end is not after start",
        "2020-13.csv: is not named after an event",
    ):
        assert expected in ran.err
    assert not (tmp_path / "store").exists()


@pytest.mark.slow
def test_init_run_and_sql(tmp_path):
    market = tmp_path / "it's [a] market"
    assert ftr("init", market).status == 0
    assert ftr("init", market).status == 2
    assert ftr("run", market, "--through", "2020-02").status == 0
    ran = ftr(
        "sql", market, "SELECT month, rent, unpaid_balance > 0 AS short FROM funding ORDER BY month", "--csv"
    )
    # Oren's three buses with 600 MW of load collect 34,300 an hour.
    rows = list(csv.reader(io.StringIO(ran.out)))
    assert (rows[0], rows[1], rows[2][2]) == (
        ["month", "rent", "short"],
        ["2020-01", f"{34_300 * 744}.00", "false"],
        "true",
    )
    assert ftr("run", market).status == 0
    assert (
        query(market, "SELECT sum(amount) FROM make_ups").item()
        == query(market, "SELECT max(unpaid_balance) FROM funding").item()
    )
    assert "nothing to recompute" in ftr("run", market).out
    assert ftr("sql", market, "SELECT nothing FROM nowhere").status == 2


def test_every_command_has_help():
    names = re.findall(r"^    (\w+) ", ftr("--help").out, re.M)
    assert {"demo", "init", "check", "run", "ui", "sql", "dispatch", "auction", "allocate", "sft"} <= set(
        names
    )
    assert all(ftr(name, "--help").status == 0 for name in names)


def test_a_time_limit_says_how_far_the_solve_got_and_nothing_is_written(tmp_path, monkeypatch):
    # A clock that moves one second at each look at it.
    ticks = itertools.count()
    monkeypatch.setattr("ftr_assets.clearing.progress.time", SimpleNamespace(monotonic=lambda: next(ticks)))
    ran = ftr(
        "auction",
        write(tmp_path, CASE),
        tmp_path / "wanted.csv",
        "--time-limit",
        2.5,
        "--out",
        tmp_path / "out",
    )
    assert ran.status == 1
    assert "the time limit of 2.5 s was reached after round 1, 0 rows, worst violation 50 MW" in ran.err
    assert not (tmp_path / "out").exists()

    write(
        tmp_path, {"market.toml": 'first_month = "2020-01"\nmonths = 1\n[solver]\ntime_limit_seconds = 2.5'}
    )
    ran = ftr("run", tmp_path)
    assert (ran.status, "day_ahead_dispatch 2020-01" in ran.err, "time limit" in ran.err) == (1, True, True)
    assert query(tmp_path, "SELECT count(*) FROM prices").item() == 0


@pytest.mark.parametrize(
    "command", ["check", "report", "audit", "prune", "statement P 2020-01", "explain 2020 B1", "sql funding"]
)
def test_a_file_in_place_of_a_market_is_bad_input(tmp_path, command):
    name, *rest = command.split()
    (file := tmp_path / "case.m").touch()
    ran = ftr(name, file, *rest)
    assert (ran.status, ran.err) == (2, f"{file}: is not a folder\n")


def test_a_sale_in_a_feasibility_test_is_pointed_out(tmp_path):
    files = {
        "branches": "branch,from_bus,to_bus,x,limit_mw\nAB,A,B,0.1,10",
        "rights": "id,participant,source,sink,mw,side\na,P,A,B,4,buy\nb,P,A,B,4,sell",
    }
    ran = ftr("sft", write(tmp_path, files), tmp_path / "rights.csv")
    assert (ran.status, "tested as purchases: b." in ran.err) == (0, True)
