"""The rights to settle: an ISO's auction results, or a table laid out as holdings are."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ftr_assets.errors import InputError
from ftr_assets.inputs.cells import Sheet, key_of
from ftr_assets.inputs.iso.award_layouts import HOLDINGS, LAYOUTS
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.table import Source, fits, keys_of, lacking, read_blocks, read_table, sheets_of
from ftr_assets.inputs.values import mapped
from ftr_assets.rights.calendar import ALL, Calendar
from ftr_assets.rights.kinds import KINDS, kind_is

RIGHTS = pl.Schema(
    dict.fromkeys(["right_id", "participant", "participant_id", "kind", "side", "tou"], pl.String())
    | dict.fromkeys(["source", "source_id", "sink", "sink_id"], pl.String())
    | dict.fromkeys(["mw", "price", "term_price"], pl.Float64())  # per MWh, and per MW for the term
    | {"first_day": pl.Date(), "last_day": pl.Date(), "period": pl.String(), "titles": pl.String()}
    | {"file": pl.String(), "row": pl.Int64()}
)
_KINDS = {"obl": "obligation", "opt": "option", "fgr": "flowgate"}
_SIDES = {
    "buy": "buy",
    "b": "buy",
    "selfscheduled": "buy",
    "selfschedule": "buy",
    "sell": "sell",
    "s": "sell",
}
_CLASSES = {
    spelling: name
    for name, spellings in {
        "peak": "peak peakwd onpeak wkdyonpeak weekdayonpeak",
        "weekend_peak": "peakwe wkndonpeak weekendonpeak",
        "offpeak": "offpeak",
        "daily_offpeak": "dailyoffpeak",
        ALL: "24h 24hr 24hour 24hours 7x24",
    }.items()
    for spelling in spellings.split()
}


_HEADER_KEYS = {
    key for columns in (*LAYOUTS.values(), HOLDINGS) for column in columns for key in keys_of(column)
}


@dataclass(frozen=True)
class Awards:
    rights: pl.DataFrame  # a sale has negative MW
    calendar: str | None  # of the ISO


def read_awards(files: Sequence[Source], problems: Problems) -> Awards:
    """Beside auction results, sheets and files of other kinds are passed over."""
    parts: list[pl.DataFrame] = []
    own: list[Source] = []
    isos, hints = {}, {}
    for source in files:
        with problems.collecting():
            before = len(parts)
            for sheet in sheets_of(source, _HEADER_KEYS):
                if iso := next((name for name, columns in LAYOUTS.items() if fits(sheet, columns)), None):
                    parts.append(_auction_results(sheet, iso, problems))
                    isos[iso] = sheet.name
                elif not fits(sheet, HOLDINGS) and (hint := lacking(sheet, LAYOUTS)):
                    hints[len(own)] = (
                        sheet.name,
                        f"is not laid out as holdings or as an ISO's auction results{hint}",
                    )
            own += [source] * (len(parts) == before)
    if len(isos) > 1:
        raise InputError.at(
            max(isos.values()), f"the rights are from several ISOs ({', '.join(isos)}); settle each by itself"
        )
    for at, source in enumerate(own if not parts else ()):
        if at in hints:
            problems.add(hints[at][0], None, hints[at][1])
        else:
            parts.append(_holdings(source, problems))
    rights = pl.concat([RIGHTS.to_frame(), *parts], how="diagonal").select(RIGHTS.names())
    calendar = next((key_of(iso) for iso in isos), None)
    return Awards(_checked(rights, bool(isos), problems), calendar)


def with_classes(rights: pl.DataFrame, calendar: Calendar, problems: Problems) -> pl.DataFrame:
    """Turns the ISOs' names for classes into the calendar's."""
    known = calendar.members

    def spelt(name: str) -> str:
        usual = _CLASSES.get(key_of(name), name.lower())
        return name if name in known or usual not in known else usual

    rights = rights.with_columns(tou=mapped(rights["tou"], spelt, pl.String()).fill_null(ALL))
    advice = "; choose another with --calendar" * (len(known) == 1)
    problems.unknown(
        rights, "tou", known, f"a class of the calendar {calendar.name} ({', '.join(known)}){advice}"
    )
    return rights


def _auction_results(sheet: Sheet, iso: str, problems: Problems) -> pl.DataFrame:
    tagged = pl.col("tag").str.to_uppercase() == "D"
    blocks = list(read_blocks(sheet, LAYOUTS[iso], problems, order="month_first", keep=tagged))
    if not blocks:
        return RIGHTS.to_frame()
    rows = pl.concat(blocks).with_columns(
        titles=pl.lit("\n".join([*sheet.titles, sheet.name.replace("\\", "/").rpartition("/")[2]]))
    )
    if "start" in rows.columns:
        start, end = (pl.col(name).struct.field("clock").dt.date() for name in ("start", "end"))
        rows = rows.with_columns(first_day=start, last_day=end)
    if iso == "ISO-NE":  # its awards have no id, so they are numbered within their auction
        rows = rows.with_columns(
            right_id=pl.format("{}/{}", "period", pl.int_range(1, pl.len() + 1).over("period"))
        )
    if iso == "PJM":
        is_option = pl.col("kind").str.to_lowercase().str.starts_with("opt")
        rows = rows.with_columns(term_price=pl.when(is_option).then("option_price").otherwise("term_price"))
    return rows.select(name for name in RIGHTS.names() if name in rows.columns)


def _holdings(source: Source, problems: Problems) -> pl.DataFrame:
    before = len(problems)
    rows = read_table(source, HOLDINGS, problems)
    unread = problems.reported_since(before)
    one_row = ~kind_is(lambda kind: kind.several_legs).fill_null(False)
    problems.flag(rows, pl.col("mw").is_null() & one_row & ~unread, "mw is blank")
    first, last = ((pl.col(name) + "-01").str.to_date("%Y-%m-%d") for name in ("first_month", "last_month"))
    return rows.with_columns(first_day=first, last_day=last.dt.month_end()).drop("first_month", "last_month")


def _checked(rights: pl.DataFrame, from_iso: bool, problems: Problems) -> pl.DataFrame:
    rights = rights.with_columns(
        kind=mapped(
            rights["kind"], lambda text: _KINDS.get(text.lower(), text.lower()), pl.String()
        ).fill_null("obligation"),
        side=mapped(rights["side"], lambda text: _SIDES.get(key_of(text), text), pl.String()).fill_null(
            "buy"
        ),
        source=pl.coalesce("source", "source_id"),
        sink=pl.coalesce("sink", "sink_id"),
    )
    problems.unknown(rights, "kind", KINDS, "obligation or option")
    for basis, what in (("shadow_prices", "the shadow prices of constraints"), ("lmp", "the whole LMP")):
        cause = f"right '{{right_id}}' is of kind {{kind}}, which is paid on {what}"
        cause += "; congestion prices cannot settle it"
        paid_so = pl.col("kind").is_in([name for name, kind in KINDS.items() if kind.paid_on == basis])
        problems.flag(rights, paid_so & pl.col("right_id").is_first_distinct(), cause)
    rights = rights.filter(kind_is(lambda kind: kind.paid_on == "congestion"))
    problems.unknown(rights, "side", ("buy", "sell"), "buy or sell")
    problems.flag(rights, pl.col("mw") < 0, "mw is {mw}, but must be at least 0; for a sale, side is sell")
    problems.flag(
        rights, pl.col("first_day") > pl.col("last_day"), "the term starts on {first_day}, after it ends"
    )
    if not from_iso:
        ends = pl.col("source", "sink")
        problems.flag(
            rights, pl.any_horizontal(ends.is_null()), "a right of kind {kind} needs a source and a sink"
        )
        problems.flag(rights, pl.col("source") == pl.col("sink"), "source and sink are both '{sink}'")

    # An ISO may use one id for the parts of an award. The same row twice is a file given twice.
    if rights["right_id"].n_unique() < rights.height:
        key = RIGHTS.names()[:-3] if from_iso else ["right_id"]
        again = rights.drop_nulls("right_id").with_columns(
            first_file=pl.col("file").first().over(key), first_row=pl.col("row").first().over(key)
        )
        cause = "right '{right_id}' is already in row {first_row} of {first_file}"
        problems.flag(again, ~pl.struct(key).is_first_distinct(), cause)
        count = pl.int_range(1, pl.len() + 1).over("right_id")
        rights = rights.with_columns(
            right_id=pl.when(count > 1).then(pl.format("{}#{}", "right_id", count)).otherwise("right_id")
        )
    return rights.with_columns(mw=pl.when(pl.col("side") == "sell").then(-pl.col("mw")).otherwise("mw"))
