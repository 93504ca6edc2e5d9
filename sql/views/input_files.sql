CREATE OR REPLACE VIEW input_files AS
SELECT
    file,
    sha256,
    first_sequence,
    lead(first_sequence) OVER (PARTITION BY file ORDER BY first_sequence) - 1 AS last_sequence
FROM internal.file_contents;
