"""A statement as CSV or as a workbook. Users' text never becomes a formula."""

import io
from decimal import Decimal

import polars as pl
import xlsxwriter

from ftr_assets.errors import MarketError
from ftr_assets.settlement.money import MONEY
from ftr_assets.statements.statement import Statement

_SHEET_ROWS = 1_048_576


def account(statement: Statement) -> pl.DataFrame:
    """The lines between the two balances, which have no amount."""
    opening, closing = (
        pl.DataFrame({"item": [item], "balance": pl.Series([balance], dtype=MONEY)})
        for item, balance in (("opening_balance", statement.opening), ("closing_balance", statement.closing))
    )
    return pl.concat([statement.lines.clear(), opening, statement.lines, closing], how="diagonal")


def as_csv(statement: Statement) -> str:
    """One table: the positions, which have no amount, then the account."""
    lines, positions = account(statement), statement.positions.with_columns(item=pl.lit("position"))
    rows = _labelled(statement, pl.concat([lines.clear(), positions, lines], how="diagonal"))
    # CSV has no types, so text that a spreadsheet would evaluate gets the mark of text, an apostrophe.
    return rows.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1")).write_csv()


def as_workbook(statement: Statement) -> bytes:
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        bold, money = book.add_format({"bold": True}), book.add_format({"num_format": "#,##0.00"})
        for name, frame in (("Account", account(statement)), ("Positions", statement.positions)):
            if frame.height >= _SHEET_ROWS:
                raise MarketError(f"the statement has {frame.height:,} rows, too many for a sheet; use CSV")
            rows, sheet = _labelled(statement, frame), book.add_worksheet(name)
            sheet.write_row(0, 0, rows.columns, bold)
            for number, row in enumerate(rows.iter_rows(), 1):
                for column, value in enumerate(row):
                    if isinstance(value, str):
                        sheet.write_string(number, column, value)
                    elif value is not None:
                        sheet.write_number(
                            number, column, value, money if isinstance(value, Decimal) else None
                        )
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, rows.width - 1, 18)
    return content.getvalue()


def _labelled(statement: Statement, rows: pl.DataFrame) -> pl.DataFrame:
    labels = pl.lit(statement.participant).alias("participant"), pl.lit(statement.month).alias("month")
    return rows.with_columns(labels).select("participant", "month", *rows.columns)
