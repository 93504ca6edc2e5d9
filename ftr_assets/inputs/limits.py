"""How large an input may be. Each limit is far above real use, and is tested before the work it bounds."""

from ftr_assets.errors import InputError

FILE_BYTES = 20 * 10**9  # a table; it is read a block at a time
WHOLE_FILE_BYTES = 500 * 10**6  # a file that is read at once: a grid, a workbook, settings
WORKBOOK_BYTES = 2 * 10**9  # unpacked
WORKBOOK_CELLS = 100 * 10**6  # in the rectangle that a sheet's values span
LINE_BYTES = 10**6
COLUMNS = 100_000
TABLE_ROWS = 20 * 10**6
PRICE_ROWS = 500 * 10**6  # in all the price files together; also hours x nodes
MONTHS = 1200
FILES = 50_000
EXPANSION = 200  # unpacked size over packed size; price files reach about 30
SMALL_ARCHIVE_BYTES = 20 * 10**6  # up to here, any expansion is harmless
ARCHIVE_DEPTH = 3
PROBLEMS_OF_A_KIND = 1000  # the rest are counted


def check(file: object, amount: float, limit: int, unit: str) -> None:
    if amount > limit:
        raise InputError.at(file, f"is too large: it has {amount:,.0f} {unit}, and the limit is {limit:,}")
