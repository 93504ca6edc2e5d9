"""Tables as people save them."""

import csv
import gzip
import io
import random
import zipfile
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
import xlsxwriter

from ftr_assets import InputError, sft
from ftr_assets.inputs import cells, limits, text
from ftr_assets.inputs.case import TABLE_NAMES, tables_in
from ftr_assets.inputs.problems import Problems, suggestion
from ftr_assets.inputs.table import Column, Named, needed, read_table
from tests.support import build

COLUMNS = (
    needed("id"),
    Column("from_bus"),
    Column("kind", "word"),
    Column("mw", "number"),
    Column("limit_mw", "limit"),
    Column("planned", "flag"),
    Column("first_month", "month"),
    Column("last_month", "month"),
    Column("start", "time"),
)
NAMES = [column.name for column in COLUMNS]


def read(path, content=None, **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    problems = Problems()
    return read_table(path, COLUMNS, problems, **options), [(each.row, each.cause) for each in problems.found]


def random_rows(draw):
    names = ["007", "7", "1e3", "Café Nord", "A,B;C", 'the "old" mill', "NA", "null", "12.50", "TRUE", None]
    rows = []
    for number in range(draw.choice([1, 5, 40])):
        month = f"{draw.randint(2019, 2031)}-{draw.randint(1, 12):02}"
        start = datetime(2020, 1, 1, tzinfo=UTC) + timedelta(hours=draw.randrange(20_000))
        rows.append(
            [
                f"{number:03}",
                draw.choice(names),
                draw.choice(["option", "contingent_option"]),
                round(draw.uniform(-3, 3) * 10 ** draw.randint(0, 6), draw.randint(0, 4)),
                draw.choice([None, float("inf"), 1234.0, 1.234]),
                draw.random() < 0.5,
                month,
                month,
                start,
            ]
        )
    # One row shows the decimal mark, and whether the day or the month comes first.
    rows[0][3], rows[0][8] = 0.5, datetime(2020, 3, 25, 14, tzinfo=UTC)
    return rows


def spelt(rows, draw):
    mark, group = draw.choice([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"), (".", "'")])
    minus = draw.choice(["-{}", "\u2212{}", "({})", "{}-", "-${}"])
    month_form = draw.choice(
        ["%Y-%m", "%b-%y", "%B %Y", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%Y-%m-%d", "%m/%Y"]
    )
    time_form = draw.choice(
        [
            "%Y-%m-%dT%H:%M",
            "%Y-%m-%d %H:%M:%S+00:00",
            "%m/%d/%Y %I:%M:%S %p",
            "%d/%m/%y %H:%M",
            "%d.%m.%Y %H:%M",
            "%d-%b-%Y %H:%M",
            "%a, %B %d, %Y %H:%M UTC",
            "%Y/%m/%d %H:%M",
        ]
    )
    words = draw.choice([("true", "false"), ("YES", "NO"), ("1", "0")])

    def number(value):
        if value is None or value == float("inf"):
            return value and "Inf"
        digits = f"{abs(value):,.4f}".rstrip("0").rstrip(".").translate({ord(","): group, ord("."): mark})
        return minus.format(digits) if value < 0 else digits

    result = []
    for name, bus, kind, mw, limit, planned, month, _, start in rows:
        month = datetime.strptime(month, "%Y-%m").strftime(month_form)
        kind = draw.choice([kind, kind.upper().replace("_", " ")])
        limit = number(limit)
        result.append(
            [name, bus, kind, number(mw), limit, words[not planned], month, month, f"{start:{time_form}}"]
        )
    return result, mark


def save_text(path, rows, draw):
    body, mark = spelt(rows, draw)
    header = [draw.choice([name, name.upper(), name.replace("_", " ").title()]) for name in NAMES]
    order, pad = draw.sample(range(len(NAMES)), len(NAMES)), draw.choice(["", " "])
    trailing = [""] * draw.choice([0, 2])
    lines = [[pad + (row[at] or "") + pad for at in order] + trailing for row in [header, *body]]
    lines.insert(draw.randint(1, len(lines)), draw.choice([[], [""] * len(NAMES)]))
    out = io.StringIO()
    csv.writer(
        out,
        delimiter=draw.choice(";\t" if mark == "," else ",;\t"),
        lineterminator=draw.choice(["\n", "\r\n", "\r"]),
        quoting=draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows(draw.choice([[], [["Bids, as of today; draft"], []]]) + lines)
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
    encoding = draw.choice(encodings + ["cp1252"] * ("\u2212" not in out.getvalue()))
    path.write_bytes(out.getvalue().encode(encoding))


def save_workbook(path, rows, draw):
    with xlsxwriter.Workbook(
        path, {"default_date_format": "yyyy-mm-dd hh:mm", "remove_timezone": True}
    ) as book:
        if draw.random() < 0.5:
            book.add_worksheet("Notes").write(0, 0, "Read me")
        sheet, top, left = book.add_worksheet(), draw.randint(0, 3), draw.randint(0, 2)
        sheet.write_row(top, left, NAMES)
        for at, row in enumerate(rows, top + 1):
            cells = [{"7": 7, float("inf"): "inf"}.get(cell, cell) for cell in row]
            cells[6] = datetime.strptime(row[6], "%Y-%m")
            sheet.write_row(at, left, cells)


def save_parquet(path, rows, draw):
    frame = pl.DataFrame(rows, schema={column.name: column.dtype for column in COLUMNS}, orient="row")
    frame.with_columns(
        pl.col("kind").cast(pl.Categorical),
        (pl.col("first_month") + "-01").str.to_date(),
        pl.col("start").dt.convert_time_zone(draw.choice(["UTC", "Asia/Tokyo"])).dt.cast_time_unit("ns"),
    ).write_parquet(path)


@pytest.mark.parametrize("seed", range(120))
def test_any_saved_form_reads_back_the_same(tmp_path, monkeypatch, seed):
    draw = random.Random(seed)
    rows = random_rows(draw)
    save, suffix = draw.choice(
        [(save_text, "csv")] * 4 + [(save_workbook, "xlsx"), (save_parquet, "parquet")]
    )
    if seed % 2:  # the way that large files take
        monkeypatch.setattr(cells, "_SMALL_BYTES", 0)
    save(path := tmp_path / f"table.{suffix}", rows, draw)
    table, problems = read(path)
    assert problems == []
    assert [list(row) for row in table.select(NAMES).rows()] == rows


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_blocks_join_without_a_seam(tmp_path, monkeypatch, encoding, line_end):
    monkeypatch.setattr(text, "BLOCK_BYTES", 101)
    monkeypatch.setattr(cells, "_SMALL_BYTES", 0)
    lines = ["id,from_bus,mw"] + [
        f'é{n},"two{line_end}lines",{n}' if n % 7 else f"é{n},,x" for n in range(60)
    ]
    table, problems = read(tmp_path / "t.csv", line_end.join(lines).encode(encoding))
    assert table["id"].to_list() == [f"é{n}" for n in range(60)]
    assert problems == [(n + 2, "mw 'x' is not a number") for n in range(0, 60, 7)]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('id,mw\na,"1,234"', [1234]),
        ("id,mw\na,1.234", [1.234]),
        ("id,mw,,\na,1,a note,\nb,2,,345", [1, 2]),
        ("id;mw\na;1.234\nb;2,5", [1234, 2.5]),
        ("id;mw\na;1.234\nb;2.5", [1.234, 2.5]),
        ("id;mw;limit_mw\na;1,234;0,125", [1.234]),
        ("id\tmw\na\t1,234\nb\t1,000,000", [1234, 1e6]),
        ('id,mw\na,"2,5"\nb,"1,234"', [2.5, 1.234]),
        ("id,mw\na,-.37\nb,50%\nc,+1E3\nd,\uff11\uff12", [-0.37, 0.5, 1000, 12]),
    ],
)
def test_the_decimal_mark_follows_from_the_table(tmp_path, content, expected):
    table, problems = read(tmp_path / "t.csv", content)
    assert (table["mw"].to_list(), problems) == (expected, [])


@pytest.mark.parametrize(
    ("content", "row", "cause"),
    [
        ("id;mw\na;1.234", 2, "could mark decimals or thousands"),
        ("id\tmw\na\t1,234", 2, "could mark decimals or thousands"),
        ("id,mw\na,1,5", 2, "more cells than the header"),
        ("id,mw,\na,1,5", 2, "more cells than the header"),
        ("id,mw,limit_mw\na,1,200,\nb,5,", 2, "more cells than the header"),
        ("id,mw,kind,\na,1,5,option,\nb,5,option,", 2, "more cells than the header"),
        ("id,start\na,9999-12-31", 2, "outside the years"),
        ("id,mw\na,NaN", 2, "'NaN' is not a number"),
        ("id,mw\na,inf", 2, "'inf' is not a number"),
        ("id,mw\na,1 2", 2, "'1 2' is not a number"),
        ("Title\n\nid,mw\n\na,5 MW", 5, "'5 MW' is not a number"),
        ("id,start\na,01/02/2024", 2, "the day or the month could come first"),
        ("id,start\na,2024-02-30", 2, "is not a time"),
        ("id,start\na,2024-03-10 02:30", 2, "skips that hour"),
        ("id,first_month\na,2024-03-15", 2, "is not a month"),
        ("id,first_month\na,2024-03-31", 2, "is not a month"),
        ("id,first_month\na,2024-13", 2, "is not a month"),
        ("id,first_month\na,20-Mar", 2, "is not a month"),
        ("id,limt_mw\na,1", 1, "did you mean 'limit_mw'"),
        ("id,mw,MW\na,1,2", 1, "two columns called 'mw'"),
        ("mw\n1", 1, "'id' is missing"),
        ('id,mw\n"a,1\nb,2\n', 2, "quotation mark that is not closed"),
        ("id\nЩит".encode("cp1251"), 2, "save it as UTF-8"),
        ("", None, "is empty"),
        ("<html><title>403 Forbidden</title>", None, "error reply, not a table: 403 Forbidden"),
        (b"PK\x03\x04 cut short", None, "cannot be read"),
    ],
)
@pytest.mark.parametrize("small_bytes", [0, 20_000])
def test_what_cannot_be_read_is_named(tmp_path, monkeypatch, small_bytes, content, row, cause):
    monkeypatch.setattr(cells, "_SMALL_BYTES", small_bytes)
    [(found_row, found)] = read(tmp_path / "t.csv", content, timezone="America/New_York")[1]
    assert found_row == row
    assert cause in found


def test_months_and_times_from_a_spreadsheet(tmp_path):
    content = (
        "id,first_month,last_month,start\na,43891,3/31/2020,43891.58333333\nb,202003,2020-3,2020-02-29 24:00"
    )
    table, _ = read(tmp_path / "t.csv", content)
    assert {*table["first_month"], *table["last_month"]} == {"2020-03"}
    assert table["start"].to_list() == [datetime(2020, 3, 1, hour, tzinfo=UTC) for hour in (14, 0)]


@pytest.mark.parametrize("rows", ["", "a", "a\nb"])
def test_columns_without_values(tmp_path, rows):
    table, problems = read(tmp_path / "t.csv", ",".join(NAMES) + "\n" + rows, timezone="America/Chicago")
    assert (table["id"].to_list(), problems) == (rows.split(), [])
    assert table.select(NAMES).dtypes == [column.dtype for column in COLUMNS]


def test_a_repeated_hour_is_read_in_order(tmp_path):
    content = "id,start\na,2020-11-01T01:00\nb,2020-11-01T01:00"
    table, _ = read(tmp_path / "t.csv", content, timezone="America/New_York")
    assert table["start"].dt.hour().to_list() == [5, 6]


def test_ids_that_a_frame_holds_as_numbers_are_text():
    frame = pl.DataFrame({"id": [1, 20], "from_bus": [101.0, float("nan")]})
    assert read(Named("bids", frame))[0].select("id", "from_bus").rows() == [("1", "101"), ("20", None)]


def test_a_workbook_keeps_every_digit_and_its_errors(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(1, 1, ["id", "mw", "limit_mw"])
        sheet.write_row(2, 1, [2156111904, 1.23456789e-11])
        sheet.write_formula(2, 3, "=1/0", None, "#DIV/0!")
    table, problems = read(tmp_path / "t.xlsx")
    assert table.select("id", "mw").row(0) == ("2156111904", 1.23456789e-11)
    assert problems == [(3, "limit_mw '#DIV/0!' is not a number")]


def test_limits_are_refused_by_name(tmp_path, monkeypatch):
    def refusal(name, content=None):
        [(_, cause)] = read(tmp_path / name, content)[1]
        return cause

    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(limits.FILE_BYTES + 1)
    assert "bytes, and the limit is 20,000,000,000" in refusal("huge.csv")
    with zipfile.ZipFile(tmp_path / "packed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", b"id\n" * 10**7)
    assert "30,000,000 bytes when unpacked" in refusal("packed.zip")
    assert "when unpacked" in refusal("t.csv.gz", gzip.compress(b"id\n" * 10**7))
    assert "in one row" in refusal("long.csv", "id," * 400_000)
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "id")
        sheet.write(1_000_000, 16_000, "a slip")
    assert "between a sheet's corners" in refusal("far.xlsx")
    monkeypatch.setattr(limits, "TABLE_ROWS", 2)
    assert "3 rows or more, and the limit is 2" in refusal("rows.csv", "id\na\nb\nc")


def test_a_fault_in_every_row_is_counted_past_a_thousand(tmp_path):
    problems = read(tmp_path / "t.csv", "id,mw\n" + "a,x\n" * 6000)[1]
    assert len(problems) == 1001
    assert problems[-1][1] == "5,000 further rows have the same fault"


def test_a_table_in_a_form_that_a_folder_does_not_take_is_not_passed_over(tmp_path):
    build.write(tmp_path, {"outages.xls": "", "loads.csv": "", "loads.txt": "", "notes.txt": ""})
    problems = Problems()
    assert list(tables_in(tmp_path, problems, TABLE_NAMES)) == ["loads"]
    assert [each.file for each in problems.found] == [str(tmp_path / "outages.xls")]


def test_a_calculation_over_centuries_is_refused():
    grid = {"branches": build.table("branch,from_bus,to_bus,x,limit_mw\nl,1,2,1,10")}
    rights = build.table("id,participant,source,sink,mw,first_month,last_month\nr,A,1,2,1,2020-01,2220-01")
    with pytest.raises(InputError, match="2,401 months, and the limit is 1,200"):
        sft(grid, rights)


@pytest.mark.parametrize("count", [2, 5000])  # each of the two ways to split rows
@pytest.mark.parametrize(
    ("header", "row", "footer"),
    [
        ("```csv\nid,mw\n", "{0},{0}\n", "```\n"),
        ("~~~\r\nid,mw\r\n", "{0},{0}\r\n", "~~~"),
        ("| id | mw |\n|:---|---:|\n", "| {0} | {0} |\n", ""),
        (" id | mw\n----+----\n", " {0} | {0}\n", ""),
    ],
)
def test_what_a_copy_from_a_page_brings_along_is_no_row(tmp_path, header, row, footer, count):
    rows, problems = read(tmp_path / "t.csv", header + "".join(map(row.format, range(count))) + footer)
    assert problems == []
    assert rows["id", "mw", "row"].rows() == [(str(at), at, at + 3) for at in range(count)]


def test_a_footer_that_reads_as_a_bus_is_pointed_out(tmp_path):
    files = {
        "market.toml": 'first_month = "2021-02"',
        "buses": "bus,zone\nA,1\nB,1\nC,2\nSource: the planner\n```",
        "branches": "branch,from_bus,to_bus,x,limit_mw\nL,A,B,1,",
        "links": "link,from_bus,to_bus,limit_mw\nDC,B,C,1",
        "offers": "resource,bus,mw,price\nG,A,1,1",
        "loads": "load,bus,mw\nT,B,1",
    }
    assert build.ftr("check", build.write(tmp_path, files)).out.splitlines()[:2] == [
        "4 buses, 1 branch, 0 contingencies.",
        "No branch or link reaches 1 bus: 'Source: the planner'.",
    ]


def test_a_whole_number_written_with_a_point_suggests_itself():
    assert suggestion("1.0", ["1", "10"]) == "; did you mean '1'?"
