CREATE OR REPLACE VIEW holding_legs AS
SELECT month, right_id, unnest(legs, recursive := true)
FROM holdings;
