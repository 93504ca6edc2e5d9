"""Tables about the store itself: its revisions, what they were made from, and what is held back."""

from ftr_assets.store.tables.columns import EVENT, PARTICIPANT
from ftr_assets.store.tables.schema import FLAG, TEXT, TIME, WHOLE, Field, Table

_STEP = Field("step", TEXT, "Step of the market year")
_PART = (_STEP, Field("partition_key", TEXT, "Its month or planning year"))
_FILE = Field("file", TEXT, "Path from the market folder")
_REVISION = Field("revision", WHOLE, "Revision of that step and partition, from 1")

TABLES = (
    Table(
        "revisions",
        "Every publication of every step",
        ("step", "partition_key", "revision"),
        (
            *_PART,
            _REVISION,
            Field("sequence", WHOLE, "Order of publication in the whole market"),
            Field("is_current", FLAG, "No later revision has replaced it"),
            Field("published_at", TIME, "When it was published"),
            Field("version", TEXT, "Release of ftr-market that computed it"),
            Field("fingerprint", TEXT, "Hash of all that it read; null if it withdrew the step's results"),
            Field("recleared", FLAG, "It replaced published awards"),
            Field("pruned", FLAG, "Its hourly tables have been deleted"),
            Field("warnings", TEXT, "What its checks found"),
        ),
        derived=True,
    ),
    Table(
        "input_files",
        "Each content that an input file has had when results were published",
        ("file", "first_sequence"),
        (
            _FILE,
            Field("sha256", TEXT, "SHA-256 of the file; null from when it was gone"),
            Field("first_sequence", WHOLE, "First publication made with this content"),
            Field("last_sequence", WHOLE, "Last publication made with it; null if it is still in use"),
        ),
        derived=True,
    ),
    Table(
        "revision_inputs",
        "The files that the market folder held when each revision was computed",
        ("step", "partition_key", "revision", "file"),
        (
            *_PART,
            _REVISION,
            _FILE,
            Field("sha256", TEXT, "SHA-256 of the file; null if it has gone since the revision before"),
            Field("changed", FLAG, "The revision before was computed from another content of this file"),
        ),
        derived=True,
    ),
    Table(
        "held_changes",
        "How the awards of closed events would differ if they were cleared again from today's inputs",
        ("step", "table_name", "event", "id", "field"),
        (
            _STEP,
            Field("table_name", TEXT, "allocations, awards, trades or cash_outs"),
            EVENT,
            Field("id", TEXT, "Id of the row in that table"),
            PARTICIPANT,
            Field("field", TEXT, "Column that would differ; mw for a row that would come or go"),
            Field("published", TEXT, "Value that stands; null for a new row"),
            Field("would_be", TEXT, "Value from today's inputs; null for a row that would go"),
        ),
    ),
)
