-- Every stored table is this view, filled in from the table registry and the manifest.
-- It names its files one by one, so that it never sees a half-written or superseded one.
CREATE OR REPLACE VIEW {table} AS
SELECT {columns}
FROM read_parquet([{files}], hive_partitioning = false);
