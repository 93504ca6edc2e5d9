"""What the commands that need no store share: their options, their notes and `--out`."""

import logging
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import wraps
from logging.handlers import BufferingHandler
from pathlib import Path
from textwrap import shorten
from typing import TYPE_CHECKING

from ftr_assets.clearing.progress import time_limit
from ftr_assets.errors import InputError
from ftr_assets.grid.models import NETWORK_MODELS
from pipelines.commands import Commands, command

if TYPE_CHECKING:
    import polars as pl

_LONGEST_NOTE = 1000
_TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%:z"


def calculation(commands: Commands, name: str, run: Callable[[Namespace], int | None]) -> ArgumentParser:
    @wraps(run)
    def within_time(options: Namespace) -> int | None:
        if options.time_limit is not None and not options.time_limit > 0:
            raise InputError.at("--time-limit", f"{options.time_limit:g} is not a positive number of seconds")
        with time_limit(options.time_limit):
            return run(options)

    parser = command(commands, name, showing_notes(within_time))
    parser.add_argument(
        "case", metavar="CASE", type=Path, help="a folder of tables, a MATPOWER .m or a PSS/E .raw file"
    )
    parser.add_argument(
        "--contingencies",
        metavar="n-1|none|FILE",
        help="FILE is a table, a MATPOWER contab or a PSS/E .con file "
        "(default: as market.toml says, else the case's own list, else n-1)",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="write the result tables there as CSV")
    parser.add_argument(
        "--time-limit",
        metavar="SECONDS",
        type=float,
        help="give up after this long (default: as market.toml says)",
    )
    return parser


def showing_notes(run: Callable[[Namespace], int | None]) -> Callable[[Namespace], int | None]:
    """What the calculation left out goes to standard error, and in full to `notes.txt` under `--out`."""

    @wraps(run)
    def wrapped(options: Namespace) -> int | None:
        log, handler = logging.getLogger("ftr.notes"), BufferingHandler(sys.maxsize)
        level = log.level
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        try:
            status = run(options)
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
            notes = list(dict.fromkeys(record.getMessage() for record in handler.buffer))
            for note in notes:
                rest = " ... (--out writes the rest to notes.txt)"
                print(shorten(note, _LONGEST_NOTE, placeholder=rest), file=sys.stderr)
        if options.out and notes:
            (options.out / "notes.txt").write_text("\n".join(notes) + "\n", encoding="utf-8")
        return status

    return wrapped


def add_network(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--network", choices=NETWORK_MODELS, help="the network model (default: as market.toml says, else dc)"
    )


def add_capacity(parser: ArgumentParser, holdings: bool) -> None:
    parser.add_argument(
        "--capacity",
        metavar="SHARE",
        type=float,
        default=1.0,
        help="the share of every limit on offer (default: 1)",
    )
    if holdings:
        parser.add_argument(
            "--holdings",
            metavar="FILE",
            type=Path,
            help="rights already held (default: the case's holdings table)",
        )


def show_raised_limits(tables: "dict[str, pl.DataFrame]") -> None:
    from pipelines.display import show

    if tables["raised_limits"].height:
        show(
            tables["raised_limits"].drop("stage"),
            "Limits raised to the flow of the rights already held",
            most_rows=10,
        )


def check_out(options: Namespace) -> None:
    """Before the work, not after it."""
    if options.out:
        check_folder(options.out)


def check_folder(folder: Path) -> None:
    """It is a folder, or can become one."""
    if not next(path for path in (folder, *folder.resolve().parents) if path.exists()).is_dir():
        raise InputError.at(folder, "is not a folder")


def write_out(options: Namespace, tables: "dict[str, pl.DataFrame]") -> None:
    import polars as pl

    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
        for name, table in tables.items():
            flat = table.select(pl.exclude("legs"))
            if flat.schema.get("hour_start") == pl.Datetime:  # formatting each hour once halves the time
                hours = flat["hour_start"]
                text = hours.rle().struct.field("value").dt.to_string(_TIME_FORMAT)
                flat = flat.with_columns(hour_start=text.gather(hours.rle_id()))
            flat.write_csv(options.out / f"{name}.csv", datetime_format=_TIME_FORMAT)
