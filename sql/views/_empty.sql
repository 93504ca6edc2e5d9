-- A stored table that has no rows yet still has its columns and their types.
CREATE OR REPLACE VIEW {table} AS
SELECT {columns}
WHERE false;
