-- Flowgate cuts and owner charges belong to their cause. What is prorated or uplifted is borne for the
-- month as a whole, so it is spread over the causes by what the rule left uncovered of each.
CREATE OR REPLACE VIEW shortfall_losses AS
WITH direct AS (
    SELECT month, cause, branch, outage_start, participant, 'flowgate_cut' AS borne_as, amount
    FROM flowgate_cuts
    WHERE month IN (SELECT month FROM funding WHERE rule = 'flowgate')
    UNION ALL
    SELECT month, cause, branch, outage_start, owner, 'owner_charge', sum(owner_charge)
    FROM shortfall_causes
    WHERE owner_charge > 0 AND month IN (SELECT month FROM funding WHERE rule = 'owner')
    GROUP BY month, cause, branch, outage_start, owner
),

uncovered AS (
    SELECT month, cause, branch, outage_start, sum(amount) AS amount
    FROM (
        SELECT month, cause, branch, outage_start, amount FROM shortfall_causes
        UNION ALL
        SELECT month, cause, branch, outage_start, -amount FROM direct
    )
    GROUP BY month, cause, branch, outage_start
    HAVING sum(amount) > 0.005
),

shares AS (
    SELECT month, cause, branch, outage_start, amount / sum(amount) OVER (PARTITION BY month) AS share
    FROM uncovered
),

pooled AS (
    SELECT month, participant, borne_as, sum(amount) AS amount
    FROM (
        SELECT month, participant, 'prorated' AS borne_as, target - cut - paid AS amount FROM settlements
        UNION ALL
        SELECT for_month, participant, 'prorated', -amount FROM make_ups
        UNION ALL
        SELECT u.for_month, u.participant, 'prorated', -u.amount
        FROM unpaid AS u
        JOIN year_ends AS y ON y.month = u.month AND y.uplifted > 0
        UNION ALL
        SELECT month, account, 'uplift', -amount
        FROM ledger
        WHERE kind = 'uplift' AND account <> 'operator:congestion'
        UNION ALL
        -- A year-end uplift belongs to the months whose unpaid amounts it made up.
        SELECT u.for_month, l.account, 'uplift', -l.amount::DOUBLE * u.amount::DOUBLE / y.uplifted::DOUBLE
        FROM ledger AS l
        JOIN year_ends AS y ON y.month = l.month AND y.uplifted > 0
        JOIN (SELECT month, for_month, sum(amount) AS amount FROM unpaid GROUP BY ALL) AS u ON u.month = l.month
        WHERE l.kind = 'year_end_uplift' AND l.account <> 'operator:congestion'
    )
    GROUP BY month, participant, borne_as
    HAVING abs(sum(amount)) > 0.001
)

FROM direct
UNION ALL
SELECT p.month, s.cause, s.branch, s.outage_start, p.participant, p.borne_as, p.amount * coalesce(s.share, 1)
FROM pooled AS p
LEFT JOIN shares AS s ON s.month = p.month;
