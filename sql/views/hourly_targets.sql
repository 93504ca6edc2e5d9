-- Rights x hours is too large to store, so it is computed from prices when asked for.
CREATE OR REPLACE VIEW hourly_targets AS
WITH in_force AS NOT MATERIALIZED (
    SELECT c.hour_start, h.*
    FROM holdings AS h
    JOIN class_hours AS c USING (month, tou)
),

on_paths AS (
    SELECT r.hour_start, r.right_id,
        r.mw * CASE r.kind
            WHEN 'option' THEN greatest(k.congestion - s.congestion, 0)
            ELSE k.congestion - s.congestion
        END AS target
    FROM in_force AS r
    JOIN prices AS s ON s.hour_start = r.hour_start AND s.node = r.source
    JOIN prices AS k ON k.hour_start = r.hour_start AND k.node = r.sink
    WHERE r.kind IN ('obligation', 'option')
),

on_energy AS (
    SELECT r.hour_start, r.right_id, r.mw * if(r.sink IS NULL, -p.lmp, p.lmp) AS target
    FROM in_force AS r
    JOIN prices AS p ON p.hour_start = r.hour_start AND p.node = coalesce(r.source, r.sink)
    WHERE r.kind = 'energy'
),

legs AS NOT MATERIALIZED (
    SELECT hour_start, month, right_id, kind, mw, unnest(legs, recursive := true), generate_subscripts(legs, 1) AS leg
    FROM in_force
    WHERE kind IN ('flowgate', 'contingent_obligation', 'contingent_option')
),

on_flowgates AS (
    SELECT l.hour_start, l.right_id, coalesce(sum(l.mw * l.weight * b.shadow_price), 0) AS target
    FROM legs AS l
    LEFT JOIN binding_constraints AS b
        ON b.hour_start = l.hour_start AND b.element = l.element AND b.direction = l.direction
        AND b.contingency IS NOT DISTINCT FROM l.contingency
    WHERE l.kind = 'flowgate'
    GROUP BY l.hour_start, l.right_id
),

-- The worth of each alternative path on each binding constraint.
path_worth AS (
    SELECT l.hour_start, l.right_id, l.kind, l.mw, l.leg, b.element, b.direction, b.contingency,
        b.shadow_price * (s.factor - k.factor) AS worth
    FROM legs AS l
    JOIN hours AS h USING (hour_start)
    JOIN binding_constraints AS b USING (hour_start)
    JOIN shift_factors AS s
        ON s.month = l.month AND s.node = l.source AND s.element = b.element AND s.direction = b.direction
        AND s.contingency IS NOT DISTINCT FROM b.contingency AND s.outages IS NOT DISTINCT FROM h.outages
    JOIN shift_factors AS k
        ON k.month = l.month AND k.node = l.sink AND k.element = b.element AND k.direction = b.direction
        AND k.contingency IS NOT DISTINCT FROM b.contingency AND k.outages IS NOT DISTINCT FROM h.outages
),

-- What the constraints leave of a path's price difference is the gap between islands.
island_gaps AS (
    SELECT l.hour_start, l.right_id, l.kind, l.mw, k.congestion - s.congestion - coalesce(w.worth, 0) AS worth
    FROM legs AS l
    JOIN prices AS s ON s.hour_start = l.hour_start AND s.node = l.source
    JOIN prices AS k ON k.hour_start = l.hour_start AND k.node = l.sink
    LEFT JOIN (SELECT hour_start, right_id, leg, sum(worth) AS worth FROM path_worth GROUP BY ALL) AS w
        ON w.hour_start = l.hour_start AND w.right_id = l.right_id AND w.leg = l.leg
),

best_alternatives AS (
    SELECT hour_start, right_id, kind, mw, max(worth) AS worth
    FROM path_worth
    GROUP BY hour_start, right_id, kind, mw, element, direction, contingency
    UNION ALL
    SELECT hour_start, right_id, kind, mw, max(worth) FROM island_gaps GROUP BY ALL
),

on_alternatives AS (
    SELECT hour_start, right_id, sum(mw * if(kind = 'contingent_option', greatest(worth, 0), worth)) AS target
    FROM best_alternatives
    GROUP BY ALL
)

FROM on_paths
UNION ALL FROM on_energy
UNION ALL FROM on_flowgates
UNION ALL FROM on_alternatives;
