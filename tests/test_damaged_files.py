"""A damaged file gives a result or an `InputError`, and never another exception."""

import io
import os
import random
import re
import zipfile
from contextlib import suppress

import pytest

from ftr_assets import InputError, settle
from ftr_assets.inputs.case import read_case
from ftr_assets.inputs.problems import Problems
from tests import test_matpower, test_psse, test_settle
from tests.support.build import table, write

ROUNDS = int(os.environ.get("FTR_FUZZ_ROUNDS", "12"))
ODD = [
    "",
    "0",
    "-1",
    "1e308",
    "1e-320",
    "nan",
    "Inf",
    "-Inf",
    "9" * 25,
    "'",
    '"',
    "[",
    "]",
    "(",
    "{0}",
    "/",
    ",",
]
ODD += [";", "\n", "Q", "END", "é", "\0", "...", "%", "1/0", "24:00", "12/31/9999", "4", "2.5", " "]


def mutated(text, draw):
    for _ in range(draw.choice([1, 1, 2, 4])):
        lines, words = text.split("\n"), list(re.finditer(r"[\w.]+", text))
        at, how = draw.randrange(len(lines)), draw.random()
        if how < 0.6 and words:
            word = draw.choice(words)
            text = text[: word.start()] + draw.choice([*ODD, draw.choice(words)[0]]) + text[word.end() :]
        elif how < 0.9:
            lines[at : at + 1] = draw.choice([[], [lines[at]] * 2, [draw.choice(lines)], [lines[at][:9]]])
            text = "\n".join(lines)
        else:
            text = text[: draw.randrange(len(text) + 1)]
    return text


def grid_files(folder):
    matpower = test_matpower.case(
        folder,
        test_matpower.TRIANGLE,
        code="k = 2;\nmpc.bus(:, [PD QD]) = mpc.bus(:, [PD, QD]) / k^2;",
        dcline=[test_matpower.dcline(1, 3, 5, 20)],
        gencost=[[1, 0, 0, 2, 0, 0, 10, 100], test_matpower.polynomial(0.1, 30, 0)],
    )
    raw = test_psse.raw_text(
        35,
        transformer=test_psse.transformer(35, **test_psse.THREE, windings=test_psse.WINDINGS, table=1),
        dc=["'POLE', 2, 5, 400, 250", "1, 2", "3, 2"],
        correction=["1, 0.9,1,0, 1.1,1.2,0, 0,0,0"],
    )
    return {
        "small.m": matpower.read_text(),
        "contab.m": test_matpower.CONTAB.replace("CT_TBRCH  4", "CT_TBRCH  3"),
        "grid.raw": raw,
        "grid.sub": test_psse.SUBSYSTEMS,
        "grid.con": "CONTINGENCY A\nOPEN LINE FROM BUS 1 TO BUS 2 CKT B\nEND\n"
        "SINGLE TIE FROM SUBSYSTEM LOW\nEND",
        "grid.mon": "MONITOR INTERFACE X RATING 70 MW\n1 2 1\nEND\nMONITOR BRANCHES IN SUBSYSTEM 'HIGH'\nEND",
    }


@pytest.mark.parametrize("name", ["small.m", "contab.m", "grid.raw", "grid.sub", "grid.con", "grid.mon"])
def test_grid_files(tmp_path, name):
    def read():
        problems, is_raw = Problems(), name.startswith("grid")
        case = read_case(
            tmp_path / ("grid.raw" if is_raw else "small.m"),
            problems,
            None if is_raw else tmp_path / "contab.m",
        )
        problems.stop_if_any()
        return case.network

    files = grid_files(tmp_path)
    write(tmp_path, files)
    assert read().contingencies
    for seed in range(2 * ROUNDS):
        write(tmp_path, {name: mutated(files[name], random.Random(seed))})
        with suppress(InputError):
            assert read().buses


HOURS = test_settle.hours_of("2024-11", "Etc/GMT+5")[48:72]
PRICES = {
    layout: test_settle.prices_text(layout, test_settle.hours_of("2024-11", "America/New_York")[48:52])
    for layout in test_settle.LAYOUTS
}
PRICES["MISO"] = test_settle.miso_day(HOURS)
RIGHTS = {
    "holdings": "id,participant,kind,source,sink,mw,tou,first_month,price\n"
    "1,A,option,WEST,EAST,2,all,2024-11,3",
    "MISO": "FTRID,MarketParticipant,Source,Sink,HedgeType,Type,Class,StartDate,EndDate,MW,ClearingPrice\n"
    "1,A,WEST,EAST,OBL,BUY,Off-peak,09/01/2024,11/30/2024,2,1024",
    "ISO-NE": "Auction Name,Customer ID,Source Location ID,Sink Location ID,Buy/Sell,ClassType,Award FTR MW,"
    "Award FTR Price\nOCT 2024 NOV,5,11,22,SELL,OFFPEAK,2,100",
    "PJM": "FTRID,Class Type,Period Type,Participant,Source PNODEID,Sink PNODEID,Trade Type,Hedge Type,"
    "Cleared MW,Obligation MCP\n1,24H,Q2,A,11,22,Buy,Obligation,2,8",
}


@pytest.mark.parametrize(
    ("damaged", "layout"), [*(("prices", each) for each in PRICES), *(("rights", each) for each in RIGHTS)]
)
def test_prices_and_auction_results(tmp_path, damaged, layout):
    files = {
        "rights": RIGHTS[layout if damaged == "rights" else "holdings"],
        "prices": PRICES.get(layout, PRICES["own"]),
    }
    calendar = "pjm" if layout in ("own", "holdings") else None
    paths = write(tmp_path, files) / "rights.csv", tmp_path / "prices.csv"
    assert settle(*paths, calendar=calendar, allow_gaps=True)["settlements"].height == 1
    for seed in range(ROUNDS):
        write(tmp_path, {damaged: mutated(files[damaged], random.Random(f"{layout}{seed}"))})
        with suppress(InputError):
            assert not settle(*paths, calendar=calendar, allow_gaps=seed % 3 > 0)["settlements"][
                "target"
            ].has_nulls()


@pytest.mark.parametrize("suffix", ["zip", "xlsx", "parquet"])
def test_binary_files(tmp_path, suffix):
    whole, path = io.BytesIO(), tmp_path / f"prices.{suffix}"
    if suffix == "zip":
        with zipfile.ZipFile(whole, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("prices.csv", PRICES["PJM"])
    else:
        getattr(table(PRICES["PJM"]), "write_excel" if suffix == "xlsx" else "write_parquet")(whole)
    for seed in range(ROUNDS):
        draw, data = random.Random(seed), bytearray(whole.getvalue())
        data[draw.randrange(len(data))] = draw.randrange(256)
        path.write_bytes(data[: draw.randrange(len(data))] if seed % 4 == 0 else data)
        with suppress(InputError):
            assert settle(test_settle.holdings(), path)["settlements"].height == 2
