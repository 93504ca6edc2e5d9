-- history('settlements'): the rows of every revision of a table. A file is named partition.step.rN.id.parquet.
CREATE OR REPLACE MACRO history(table_name) AS TABLE
SELECT
    split_part(parse_filename(stored_in), '.', 2) AS step,
    split_part(parse_filename(stored_in), '.', 1) AS partition_key,
    split_part(parse_filename(stored_in), '.', 3)[2:]::BIGINT AS revision,
    * EXCLUDE (stored_in)
FROM read_parquet({files}, hive_partitioning = false, union_by_name = true, filename = 'stored_in');

-- changes('settlements'): the rows that each revision after the first took out (old) and put in (new).
CREATE OR REPLACE MACRO changes(table_name) AS TABLE
WITH kept AS (
    FROM history(table_name)
),
compared AS (
    SELECT later.step, later.partition_key, later.revision
    FROM revisions AS later
    JOIN revisions AS earlier
        ON (earlier.step, earlier.partition_key, earlier.revision + 1) = (later.step, later.partition_key, later.revision)
    WHERE NOT (earlier.pruned AND table_name IN {bulk})
),
later AS (
    FROM kept SEMI JOIN compared USING (step, partition_key, revision)
),
earlier AS (
    FROM (SELECT * REPLACE (revision + 1 AS revision) FROM kept)
    SEMI JOIN compared USING (step, partition_key, revision)
)
SELECT 'old' AS change, * FROM (FROM earlier EXCEPT ALL FROM later)
UNION ALL
SELECT 'new' AS change, * FROM (FROM later EXCEPT ALL FROM earlier);
