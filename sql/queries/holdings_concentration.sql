-- By MWh, so that a right for all hours counts for more than one for the peak. A short counts by its size.
WITH volumes AS (
    SELECT month, participant, sum(abs(mw) * hours) AS mwh
    FROM holdings
    JOIN (SELECT month, tou, count(*) AS hours FROM class_hours GROUP BY month, tou) USING (month, tou)
    GROUP BY month, participant
),

shares AS (
    SELECT *, mwh / sum(mwh) OVER (PARTITION BY month) AS share,
        row_number() OVER (PARTITION BY month ORDER BY mwh DESC, participant) AS place
    FROM volumes
)

SELECT month,
    count(*) AS holders,
    sum(mwh) AS mwh,
    arg_min(participant, place) AS largest_holder,
    max(share) AS largest_share,
    sum(share) FILTER (place <= 4) AS top_four_share,
    10000 * sum(share * share) AS hhi
FROM shares
GROUP BY month
ORDER BY month
