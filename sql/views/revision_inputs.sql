CREATE OR REPLACE VIEW revision_inputs AS
WITH seen AS (
    SELECT
        r.step,
        r.partition_key,
        r.revision,
        f.file,
        f.sha256,
        r.revision > 1 AND f.sha256 IS DISTINCT FROM lag(f.sha256) OVER (
            PARTITION BY r.step, r.partition_key, f.file ORDER BY r.revision
        ) AS changed
    FROM revisions AS r
    JOIN input_files AS f ON r.sequence BETWEEN f.first_sequence AND coalesce(f.last_sequence, r.sequence)
)
FROM seen
WHERE sha256 IS NOT NULL OR changed;
