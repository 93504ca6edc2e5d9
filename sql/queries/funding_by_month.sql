-- Only positive targets can be underfunded, so the ratios leave out the negative ones.
WITH owed AS (
    SELECT month, sum(target) AS owed, sum(paid) AS paid
    FROM settlements
    WHERE target > 0
    GROUP BY month
),

later AS (
    SELECT for_month AS month, sum(amount) AS made_up
    FROM (
        SELECT for_month, amount FROM make_ups
        UNION ALL
        SELECT for_month, amount FROM unpaid WHERE month IN (SELECT month FROM year_ends WHERE uplifted > 0)
    )
    GROUP BY for_month
)

SELECT month, f.rule, f.rent,
    coalesce(o.owed, 0) AS owed,
    coalesce(o.paid, 0) AS paid,
    coalesce(o.paid::DOUBLE / o.owed::DOUBLE, 1) AS funding_ratio,
    coalesce(l.made_up, 0) AS made_up_later,
    coalesce((o.paid + coalesce(l.made_up, 0))::DOUBLE / o.owed::DOUBLE, 1) AS final_ratio,
    f.uplift, f.owner_charges, f.surplus_balance, f.unpaid_balance
FROM funding AS f
LEFT JOIN owed AS o USING (month)
LEFT JOIN later AS l USING (month)
ORDER BY month
