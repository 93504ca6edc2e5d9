"""`ftr settle`: rights against the price files and auction results of the ISOs."""

import random
import zipfile
from datetime import UTC, date, datetime, timedelta
from decimal import ROUND_HALF_UP, Decimal
from zoneinfo import ZoneInfo

import polars as pl
import pytest
import xlsxwriter

from ftr_assets import InputError, settle
from ftr_assets.inputs import limits, text
from ftr_assets.rights.calendar import CALENDARS
from tests.support.build import SHARED, by, ftr, needs_samples, table, write

HOUR = timedelta(hours=1)
NODES = {"WEST": 11, "EAST": 22}
ISO = SHARED / "iso"


def hours_of(month, zone):
    """The local start of each hour. `fold` is 1 in the second run of a repeated hour."""
    start = datetime.strptime(month, "%Y-%m").replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    hours = [(start + count * HOUR).astimezone(ZoneInfo(zone)) for count in range(750)]
    return [hour for hour in hours if f"{hour:%Y-%m}" == month]


def price(node, hour):
    """In whole cents, and different in each hour."""
    return Decimal(random.Random(f"{node}{hour.timestamp()}").randint(-3000, 5000)) / 100


def spread(hour):
    return price("EAST", hour) - price("WEST", hour)


def utc(hour):
    return hour.astimezone(UTC)


def miso_day(hours):
    title = f"Day Ahead Market ExPost LMPs\n{hours[0]:%m/%d/%Y}\n\n,,,All hours are EST\n"
    lines = ["Node,Type,Value," + ",".join(f"HE {number}" for number in range(1, 25))]
    for node in NODES:
        values = ",".join(str(price(node, hour)).replace("-0.", "-.") for hour in hours)
        lines += [f"{node},Hub,LMP" + ",99" * 24, f"{node},Hub,MCC,{values}", f"{node},Hub,MLC" + ",1" * 24]
    return title + "\n".join(lines)


# The calendar, the lines above the rows, and the row(s) for a node in an hour.
LAYOUTS = {
    "ERCOT": (
        "ercot",
        "Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point,Settlement Point Price",
        lambda n, h, p: f"{h:%m/%d/%Y},{h.hour + 1:02}:00,{'NY'[h.fold]},{n},{p}",
    ),
    "ERCOT daily": (
        "ercot",
        "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
        lambda n, h, p: f"{h:%m/%d/%Y},{h.hour + 1:02}:00,{n}, {p},{'NY'[h.fold]}",
    ),
    "PJM": (
        "pjm",
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,congestion_price_da,row_is_current",
        lambda n, h, p: "\n".join(
            f"{utc(h):%m/%d/%Y %I:%M:%S %p},{h:%m/%d/%Y %I:%M:%S %p},{NODES[n]},{n},{value},{current}"
            for value, current in ((777, False), (p, True))
        ),
    ),
    "NYISO": (
        "nyiso",
        "Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr),Marginal Cost Congestion ($/MWHr)",
        lambda n, h, p: f'"{h:%m/%d/%Y %H:%M}","{n}",{NODES[n]},30,1,{-p}',
    ),
    "SPP": (
        "spp",
        "Interval,GMTIntervalEnd,Settlement Location,Pnode,LMP,MLC,MCC,MEC",
        lambda n, h, p: (
            f"{h + HOUR:%m/%d/%Y %H:%M:%S},{utc(h) + HOUR:%m/%d/%Y %H:%M:%S},{n},P_{n},30,1,{p},29"
        ),
    ),
    "CAISO": (
        "caiso",
        "INTERVALSTARTTIME_GMT,NODE,MARKET_RUN_ID,LMP_TYPE,MW",
        lambda n, h, p: "\n".join(
            f"{utc(h):%Y-%m-%dT%H:%M:%S}-00:00,{n},DAM,{part},{value}"
            for part, value in (("MCC", p), ("LMP", 99))
        ),
    ),
    "ISO-NE": (
        "isone",
        '"C","Day-Ahead Energy Market Hourly LMP Report"\n'
        '"H","Date","Hour Ending","Location ID","Location Name","Energy Component","Congestion Component"\n'
        '"H","Date","HE","String","String","Number","Number"',
        lambda n, h, p: f'"D","{h:%m/%d/%Y}","{h.hour + 1:02}{"X" * h.fold}","{NODES[n]}","{n}",30,{p}',
    ),
    "gridstatus": (
        "nyiso",
        ",Time,Interval Start,Market,Location,LMP,Congestion",
        lambda n, h, p: f"0,{h},{h},DAY_AHEAD_HOURLY,{n},30,{p}",
    ),
    "own": ("pjm", "hour_start,node,congestion", lambda n, h, p: f"{h:%Y-%m-%dT%H:%M},{n},{p}"),
}


def prices_text(layout, hours):
    _, header, row = LAYOUTS[layout]
    rows = [row(node, hour, price(node, hour)) for hour in hours for node in NODES]
    return "\n".join([header, *rows, *['"T","many lines"'] * (layout == "ISO-NE")]) + "\n"


def prices_file(folder, layout, *months):
    calendar = CALENDARS[LAYOUTS[layout][0] if layout != "MISO" else "miso"]
    hours = [hour for month in months for hour in hours_of(month, calendar.timezone)]
    if layout == "MISO":
        days = {f"prices/{at}.csv": miso_day(hours[at : at + 24]) for at in range(0, len(hours), 24)}
        return write(folder, days) / "prices", hours
    return write(folder, {"prices": prices_text(layout, hours)}) / "prices.csv", hours


def holdings(month="", last=None, source="WEST", sink="EAST"):
    rows = [f"{kind},A,{kind},{source},{sink},2,{month},{last or month}" for kind in ("obligation", "option")]
    return table("\n".join(["id,participant,kind,source,sink,mw,first_month,last_month", *rows]))


def earned(hours):
    return {
        "obligation": 2 * sum(map(spread, hours)),
        "option": 2 * sum(max(spread(each), 0) for each in hours),
    }


def targets(tables):
    return by(tables["by_right"], "right_id", "target")


def refusal(*arguments, **options):
    with pytest.raises(InputError) as error:
        settle(*arguments, **options)
    return str(error.value)


def cents(amount):
    return Decimal(amount).quantize(Decimal("0.01"), ROUND_HALF_UP)


@pytest.mark.parametrize("month", ["2024-03", "2024-11"])
@pytest.mark.parametrize("layout", [*LAYOUTS, "MISO"])
def test_each_layout_across_both_clock_changes(tmp_path, layout, month):
    path, hours = prices_file(tmp_path, layout, month)
    calendar = LAYOUTS[layout][0] if layout in ("gridstatus", "own") else None
    tables = settle(holdings(month), path, calendar=calendar)
    assert targets(tables) == earned(hours)
    assert tables["settlements"]["paid"].equals(tables["settlements"]["target"])
    assert set(tables["settlements"]["hours"]) == {len(hours)}


def test_a_repeated_hour_keeps_its_order_across_blocks_and_layouts(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 130)
    hours = hours_of("2024-11", "America/New_York")[48:53]
    write(tmp_path, {"local": prices_text("NYISO", hours), "offsets": prices_text("gridstatus", hours)})
    assert targets(settle(holdings(), tmp_path)) == earned(hours)


def test_the_hour_that_is_skipped_may_be_hour_ending_2_or_3(tmp_path):
    hours = hours_of("2024-03", "America/New_York")[216:222]
    write(tmp_path, {"prices": prices_text("ISO-NE", hours).replace('"02"', '"03"')})
    assert targets(settle(holdings(), tmp_path)) == earned(hours)


def test_files_archives_workbooks_and_frames_that_overlap_are_merged(tmp_path):
    hours = hours_of("2024-11", "America/Chicago")
    folder = write(tmp_path, {"in/a": prices_text("ERCOT", hours[:300]), "in/README.md": "Notes"}) / "in"
    with zipfile.ZipFile(tmp_path / "day.zip", "w") as inner:
        inner.writestr("day.csv", prices_text("ERCOT daily", hours[280:400]))
    with zipfile.ZipFile(folder / "month.zip", "w", zipfile.ZIP_DEFLATED) as outer:
        outer.write(tmp_path / "day.zip", "days/day.zip")
        outer.writestr("__MACOSX/._day.csv", b"\0\5")
    with xlsxwriter.Workbook(folder / "year.xlsx") as book:
        day, time = (book.add_format({"num_format": each}) for each in ("mm/dd/yyyy", "[hh]:mm"))
        book.add_worksheet("Dec")
        chart = book.add_chart({"type": "line"})
        chart.add_series({"values": "=Nov!$E$2:$E$9"})
        book.add_chartsheet("Chart").set_chart(chart)
        sheet = book.add_worksheet("Nov")
        sheet.write_row(0, 0, LAYOUTS["ERCOT"][1].split(","))
        for at, (hour, node) in enumerate(((hour, node) for hour in hours[390:700] for node in NODES), 1):
            sheet.write(at, 0, hour.date(), day)
            sheet.write(at, 1, (hour.hour + 1) / 24, time)
            sheet.write_row(at, 2, ["N", node, float(price(node, hour))])
    rows = [(utc(hour), node, float(price(node, hour))) for hour in hours[690:] for node in NODES]
    frame = pl.DataFrame(rows, schema=["Interval Start", "Location", "SPP"], orient="row")
    assert targets(settle(holdings("2024-11"), [folder, frame])) == earned(hours)
    assert targets(settle(holdings(), frame.to_arrow())) == earned(hours[690:])

    write(folder, {"b": LAYOUTS["ERCOT"][1] + "\n11/03/2024,02:00,Y,EAST,999"})
    message = refusal(holdings("2024-11"), [folder, frame])
    assert "b.csv, row 2: the price of 'EAST' in the hour from 2024-11-03T01:00-06:00 is 999.0" in message
    assert message.endswith("a.csv")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (LAYOUTS["NYISO"][1] + "\n02/18/2016 00:05:00,WEST,11,1,1,1", "NYISO real-time"),
        (LAYOUTS["SPP"][1] + "\n,03/19/2025 06:05:00,WEST,W,1,1,1,1", "SPP real-time"),
        (LAYOUTS["PJM"][1].replace("_da", "_rt"), "PJM real-time"),
        (
            "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointPrice",
            "ERCOT real-time",
        ),
        (LAYOUTS["CAISO"][1] + "\n2024-01-01T08:00Z,WEST,RTM,MCC,1", "CAISO real-time"),
        (LAYOUTS["ISO-NE"][1].replace("Day-Ahead", "Real-Time"), "ISO-NE real-time"),
        (miso_day(hours_of("2024-01", "UTC")[:24]).replace("Day Ahead", "Real Time"), "MISO real-time"),
        (LAYOUTS["gridstatus"][1] + "\n0,,2024-01-01 00:00Z,REAL_TIME_HOURLY,WEST,1,1", "real-time"),
        (miso_day(hours_of("2024-01", "UTC")[:24]).split("\n", 4)[4], "that dates them is gone"),
        (LAYOUTS["CAISO"][1] + "\n2024-01-01T08:00Z,WEST,DAM,LMP,1", "no congestion prices"),
        (LAYOUTS["ERCOT"][1] + "\n11/01/2024,25:00,N,WEST,1", "row 2: hour ending '25:00'"),
        ("<OASISReport><m:ERR_DESC>No data</m:ERR_DESC>", "CAISO OASIS error reply, not a table: No data"),
        ('{"statusCode": 401, "message": "Access denied"}', "error reply, not a table: Access denied"),
        ("hour_start,node,congestoin\n2024-01-01,WEST,1", "needs 'congestion', not 'congestoin'"),
        ("hour_start,node,congestion\n2024-01-01,WEST,1\n2224-01-01,WEST,1", "the limit is 1,200"),
        ("", "is empty"),
    ],
    ids=lambda each: each[:20],
)
def test_what_is_no_day_ahead_price_is_refused_by_name(tmp_path, content, cause):
    assert cause in refusal(holdings(), write(tmp_path, {"p": content}) / "p.csv")


def test_too_many_prices_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PRICE_ROWS", 1000)
    assert "the limit is 1,000" in refusal(holdings(), prices_file(tmp_path, "own", "2024-01")[0])


def test_a_missing_price_is_never_zero(tmp_path):
    hours = hours_of("2024-01", "UTC")
    lines = prices_text("own", hours).splitlines()
    lines[21], lines[23] = "", lines[23].rpartition(",")[0] + ","  # WEST in two hours: no row, and a blank
    rights = pl.concat(
        [holdings("2024-01"), holdings("2024-01", sink="EASST").with_columns(pl.col("id") + "2")]
    )
    write(tmp_path, {"prices": "\n".join(lines), "rights": rights})
    command = ["settle", tmp_path / "rights.csv", tmp_path / "prices.csv", "--out", tmp_path / "out"]
    ran = ftr(*command)
    assert ran.status == 2
    assert "'WEST' in 2 hours (2024-01-01T10:00+00:00 to 2024-01-01T11:00+00:00)" in ran.err
    assert "did you mean 'EAST'?" in ran.err
    assert not (tmp_path / "out").exists()

    ran = ftr(*command, "--allow-gaps")
    assert (ran.status, "EASST" in ran.out) == (0, True)
    settled = table((tmp_path / "out" / "settlements.csv").read_text())
    assert settled.columns[:5] == ["month", "right_id", "participant", "target", "paid"]
    assert by(settled, "right_id", "target") == {
        k: f"{v:.2f}" for k, v in earned(hours[:10] + hours[12:]).items()
    }
    assert set(settled["missing_hours"]) == {"2"}


def test_which_hours_a_right_needs(tmp_path):
    path, hours = prices_file(tmp_path, "SPP", "2024-01", "2024-03")
    assert targets(settle(holdings(), path)) == earned(hours)
    assert "696 hours" in refusal(holdings("2024-01", "2024-12"), path)
    assert targets(settle(holdings("2024-01", "2024-12"), path, months=["2024-01"])) == earned(hours[:744])
    assert targets(settle(holdings("2024-03", "2024-12"), path)) == earned(hours[744:])
    assert "no right in force" in refusal(holdings("2025-01"), path)
    write(tmp_path, {"prices": prices_text("SPP", hours[:24])})
    assert targets(settle(holdings(), path)) == earned(hours[:24])
    assert "720 hours" in refusal(holdings("2024-01"), path)


def test_a_node_by_name_or_by_id(tmp_path):
    path, hours = prices_file(tmp_path, "PJM", "2024-01")
    assert targets(settle(holdings(source="11"), path)) == earned(hours)
    path.write_text(path.read_text() + "1/1/2024 5:00:00 AM,,33,EAST,1,True")
    assert "'EAST' is the name of 2 nodes; use one of 22, 33" in refusal(holdings(), path)
    assert targets(settle(holdings(sink="22"), path)) == earned(hours)


def test_rights_that_cannot_be_settled_are_all_named(tmp_path):
    rights = table("""
        id,participant,kind,source,sink,mw,tou,element
        f,A,flowgate,,,1,,line
        c,A,contingent_option,WEST,EAST,1,,
        e,A,energy,WEST,,1,,
        t,A,,WEST,EAST,1,peek,
        t,A,,WEST,,-1,,
    """)
    message = refusal(rights, prices_file(tmp_path, "PJM", "2024-01")[0])
    for part in (
        "kind flowgate",
        "kind contingent_option",
        "kind energy",
        "mean 'peak'",
        "already in row 4",
        "a sink",
        "at least 0",
    ):
        assert part in message


def is_peak(hour, first_start, holidays=()):
    return hour.weekday() < 5 and first_start <= hour.hour < first_start + 16 and hour.date() not in holidays


def test_ercot_results(tmp_path):
    path, hours = prices_file(tmp_path, "ERCOT", "2025-11")
    results = table("""
        CRR_ID,AccountHolder,HedgeType,BidType,CRRType,Source,Sink,StartDate,EndDate,TimeOfUse,MW,ShadowPricePerMWH
        1,XA,OBL,BUY,STANDARD,WEST,EAST,11/01/2025,11/30/2025,PeakWD,2,1.5
        2,XA,OPT,SELL,STANDARD,WEST,EAST,11/01/2025,11/30/2025,Off-peak,2,0.25
        3,XB,OBL,BUY,STANDARD,WEST,EAST,11/01/2025,11/30/2025,PeakWE,2,-1
        4,XB,OBL,BUY,STANDARD,WEST,EAST,11/08/2025,11/09/2025,PeakWE,2,-1
    """)
    tables = settle(results, path)
    peak = earned([hour for hour in hours if is_peak(hour, 6, [date(2025, 11, 27)])])["obligation"]
    night = -earned([hour for hour in hours if not 6 <= hour.hour < 22])["option"]
    assert tables["by_right"].select("hours", "cost").rows() == [
        (304, 912),
        (241, -120.5),
        (176, -352),
        (32, -64),
    ]
    own = settle(results, path, participant="xa")["by_participant"]
    assert own.rows() == [("XA", 2, peak + night, Decimal("791.5"), peak + night - Decimal("791.5"))]
    assert "did you mean" in refusal(results, path, participant="XAA")
    assert "already in row 1" in refusal(pl.concat([results, results[:1]]), path)
    assert "other files are of ercot" in refusal(results, prices_file(tmp_path, "PJM", "2025-11")[0])


def test_iso_ne_results_spread_a_price_over_the_term(tmp_path):
    results = """
        "C","FTR Auction Results"
        "H","Auction Name","Customer ID","Customer Name","Source Location ID","Sink Location ID","Buy/Sell","ClassType","Award FTR MW","Award FTR Price"
        "H","String","Number","String","Number","Number","String","String","MW","$"
        "D","LT1 2022",5,"Hill, LLC",11,22,"BUY","ONPEAK",2,1000.01
        "D","JAN 2022 MAR",5,"Hill, LLC",11,22,"SELL","OFFPEAK",2,100
        "D","NOV 2021 JAN",6,"Lake",11,22,"BUY","OFFPEAK",2,7
        "T","3 lines"
    """  # noqa: E501
    results = write(tmp_path, {"results": results}) / "results.csv"
    path, hours = prices_file(tmp_path, "ISO-NE", *(f"2022-{month:02}" for month in range(1, 13)))
    tables = settle(results, path)
    assert by(tables["by_right"], "right_id", "cost") == {
        "LT1 2022/1": Decimal("2000.02"),
        "JAN 2022 MAR/1": -200,
        "NOV 2021 JAN/1": 14,
    }
    march = [hour for hour in hours if hour.month == 3]
    assert tables["settlements"].filter(month="2022-03").select("hours", "target").rows() == [
        (375, -earned([hour for hour in march if not is_peak(hour, 7)])["obligation"]),
        (368, earned([hour for hour in march if is_peak(hour, 7)])["obligation"]),
    ]
    # 2022 has 260 weekdays, five of them holidays.
    share = tables["settlements"].filter(month="2022-03")["cost"][1]
    assert float(share) == pytest.approx(2000.02 * 368 / (255 * 16), abs=0.01)


@pytest.mark.parametrize(
    ("sheet", "options"), [("24-25 Results", {}), ("Results", {}), ("20-21", {"planning_year": 2024})]
)
def test_pjm_results(tmp_path, sheet, options):
    results = table("""
        FTRID,Class Type,Period Type,Participant,Source Node,Source PNODEID,Sink Node,Sink PNODEID,Trade Type,Hedge Type,Cleared MW,Obligation MCP,Option MCP
        1,24H,All,A,old name,11,EAST,22,Buy,Obligation,2,8760,9
        2,WkndOnPeak,MAR,A,WEST,11,EAST,22,Sell,Option,2,9,50
        3,OnPeak,Q4,A,WEST,11,EAST,22,Buy,Obligation,2,0,0
        4,OnPeak,Q1,A,WEST,11,EAST,22,Buy,Obligation,2,0,0
    """)  # noqa: E501
    with xlsxwriter.Workbook(tmp_path / "results.xlsx") as book:
        pl.DataFrame({"Node": ["WEST"], "LMP": [1]}).write_excel(book, "Nodal prices")
        results.cast({"FTRID": pl.Int64, "Source PNODEID": pl.Int64}).write_excel(book, sheet)
    path, hours = prices_file(tmp_path, "PJM", "2025-03")
    weekend = [hour for hour in hours if hour.weekday() >= 5 and 7 <= hour.hour < 23]
    assert settle(tmp_path / "results.xlsx", path, **options)["by_right"].select("target", "cost").rows() == [
        (earned(hours)["obligation"], 2 * 743),
        (-earned(weekend)["option"], -100),
        (earned([hour for hour in hours if is_peak(hour, 7)])["obligation"], 0),
    ]


def test_miso_results(tmp_path):
    results = table("""
        FTRID,Category,MarketParticipant,Source,Sink,HedgeType,Type,Class,StartDate,EndDate,MW,ClearingPrice
        1,FTR,A,WEST,EAST,OBL,BUY,Peak,06/01/2024,08/31/2024,2,1024
    """)
    path, hours = prices_file(tmp_path, "MISO", "2024-06")
    peak = [hour for hour in hours if is_peak(hour, 6)]  # 20 of the summer's 64 working days
    assert settle(results, path)["by_right"].select("target", "cost").row(0) == (
        earned(peak)["obligation"],
        640,
    )


@needs_samples
@pytest.mark.parametrize("prices", ["DAMLZHBSPP_2025-11.csv", "DAMLZHBSPP_2025_NovOnly.xlsx"])
def test_the_ercot_sample_settles_to_the_cent(prices):
    files = ISO / "ercot" / "MarketResults_2025-11_excerpt.csv", ISO / "ercot" / prices
    assert "incomplete for 4 rights" in refusal(*files)
    expected = table((ISO / "ercot" / "expected_2025-11_computed.csv").read_text())
    assert settle(*files, allow_gaps=True)["settlements"].select(
        "right_id", "hours", "target", "cost"
    ).rows() == sorted(
        (name, int(hours), sign * cents(target), sign * cents(cost))
        for name, hours, target, cost, side in expected.rows()
        for sign in [-1 if side == "SELL" else 1]
    )


@needs_samples
def test_the_other_samples(tmp_path):
    assert "NYISO real-time" in refusal(holdings(), ISO / "nyiso")
    renamed = write(tmp_path, {"x": next((ISO / "nyiso").iterdir()).read_text()})
    assert "NYISO real-time" in refusal(holdings(), renamed)
    assert "Version parameter is missing" in refusal(holdings(), ISO / "caiso")

    spp = table(next((ISO / "spp").iterdir()).read_text())
    total = {
        name: sum(map(Decimal, spp.filter(pl.col("Settlement Location") == name)["MCC"]))
        for name in ("AEC", "AECC_CSWS")
    }
    settled = settle(holdings(source="AEC", sink="AECC_CSWS"), ISO / "spp")
    assert targets(settled)["obligation"] == cents(2 * (total["AECC_CSWS"] - total["AEC"]))

    pjm = table(next((ISO / "pjm").iterdir()).read_text())
    hours = [hour for month in ("2025-03", "2025-11") for hour in hours_of(month, "America/New_York")]
    zero = pl.DataFrame({"hour_start": list(map(utc, hours)), "node": "ZERO", "congestion": 0.0})
    settled = settle(holdings(source="ZERO", sink="PJM-RTO"), [ISO / "pjm", zero])["settlements"]
    sums = [sum(map(Decimal, part["congestion_price_da"])) for part in (pjm[:743], pjm[743:])]
    assert settled.filter(right_id="obligation").select("hours", "target").rows() == [
        (743, cents(2 * sums[0])),
        (721, cents(2 * sums[1])),
    ]


def test_every_bad_option_is_named():
    ran = ftr("settle", "rights.csv", "prices.csv", "--calendar", "pjn", "--month", "13", "--month", "x")
    assert (ran.status, ran.err.splitlines()[-1]) == (2, "3 problems in the inputs.")
