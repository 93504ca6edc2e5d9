"""What the audit looks at: the published tables of one step and partition."""

from dataclasses import dataclass

import polars as pl

from ftr_assets.store.store import Store


@dataclass(frozen=True)
class Part:
    store: Store
    step: str
    partition: str

    def read(self, table: str) -> pl.DataFrame:
        return self.store.read(table, self.step, self.partition)
