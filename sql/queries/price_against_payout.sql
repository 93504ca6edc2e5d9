-- Each purchase is followed through its settled months as if it had been kept, whatever was sold later.
WITH class_months AS (
    SELECT month, tou, count(*) AS hours
    FROM class_hours
    WHERE month IN (SELECT month FROM funding)
    GROUP BY month, tou
),

bought AS (
    SELECT a.kind, a.source, a.sink, a.tou, c.month,
        sum(a.mw * c.hours) AS mwh, sum(a.mw * c.hours * a.price) AS cost, sum(a.mw) AS mw
    FROM awards AS a
    JOIN class_months AS c ON c.tou = a.tou AND c.month BETWEEN a.first_month AND a.last_month
    WHERE a.side = 'buy' AND a.mw > 0 AND a.kind IN ('obligation', 'option')
    GROUP BY a.kind, a.source, a.sink, a.tou, c.month
),

-- An obligation needs only each node's sum over the class; an option needs the hours.
node_sums AS (
    SELECT c.month, c.tou, p.node, sum(p.congestion) AS congestion
    FROM prices AS p
    JOIN class_hours AS c USING (hour_start)
    GROUP BY c.month, c.tou, p.node
),

payouts AS (
    SELECT b.*, b.mw * (k.congestion - s.congestion) AS payout
    FROM bought AS b
    JOIN node_sums AS s ON s.month = b.month AND s.tou = b.tou AND s.node = b.source
    JOIN node_sums AS k ON k.month = b.month AND k.tou = b.tou AND k.node = b.sink
    WHERE b.kind = 'obligation'
    UNION ALL
    SELECT b.*, sum(b.mw * greatest(k.congestion - s.congestion, 0))
    FROM bought AS b
    JOIN class_hours AS c ON c.month = b.month AND c.tou = b.tou
    JOIN prices AS s ON s.hour_start = c.hour_start AND s.node = b.source
    JOIN prices AS k ON k.hour_start = c.hour_start AND k.node = b.sink
    WHERE b.kind = 'option'
    GROUP BY ALL
)

SELECT source, sink, kind, tou,
    sum(mwh) AS mwh,
    sum(cost) / sum(mwh) AS price,
    sum(payout) / sum(mwh) AS payout,
    sum(payout - cost) AS gain
FROM payouts
GROUP BY source, sink, kind, tou
ORDER BY abs(round(gain, 2)) DESC, source, sink, kind, tou
