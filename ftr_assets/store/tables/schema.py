"""How a result table is declared. Validation, empty views, column comments and the manual follow from it."""

from dataclasses import dataclass

import polars as pl

from ftr_assets.errors import CheckError
from ftr_assets.rights.book import BOOK
from ftr_assets.rights.calendar import UTC_TIME
from ftr_assets.settlement.money import MONEY

TEXT, REAL, WHOLE, FLAG, TIME = "VARCHAR", "DOUBLE", "BIGINT", "BOOLEAN", "TIMESTAMPTZ"
LEGS = "STRUCT(source TEXT, sink TEXT, element TEXT, direction TEXT, contingency TEXT, weight DOUBLE)[]"
CENTS = "DECIMAL(18,2)"
_POLARS = {
    TEXT: pl.String(),
    REAL: pl.Float64(),
    WHOLE: pl.Int64(),
    FLAG: pl.Boolean(),
    TIME: UTC_TIME,
    CENTS: MONEY,
    LEGS: BOOK["legs"],
}


@dataclass(frozen=True)
class Field:
    name: str
    type: str
    meaning: str


@dataclass(frozen=True)
class Table:
    name: str
    meaning: str
    key: tuple[str, ...]
    fields: tuple[Field, ...]
    derived: bool = False  # computed on demand by `sql/views/<name>.sql`
    hourly: bool = False  # bulk data that is unique by construction

    @property
    def schema(self) -> pl.Schema:
        return pl.Schema({field.name: _POLARS[field.type] for field in self.fields})

    def conform(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The declared columns in their types, or an error if a key repeats or a number is not one."""
        frame = frame.select(self.schema.names()).cast(self.schema)
        if any(series.is_nan().any() for series in frame if series.dtype == pl.Float64):
            raise CheckError(f"the table {self.name} holds a value that is not a number")
        if not self.hourly and frame.select(self.key).is_duplicated().any():
            raise CheckError(f"the table {self.name} repeats its key, {', '.join(self.key)}")
        return frame
