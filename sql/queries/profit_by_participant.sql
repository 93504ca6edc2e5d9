-- From the ledger, so corrections are included and `total` is the participant's balance.
WITH sums AS (
    SELECT account AS participant,
        sum(if(kind IN ('auction', 'trade', 'cash_out'), amount, 0)) AS trading,
        sum(if(kind IN ('target', 'make_up', 'year_end_make_up'), amount, 0)) AS payouts,
        sum(if(kind = 'arr', amount, 0)) AS revenue_rights,
        sum(amount) AS total
    FROM ledger
    WHERE NOT starts_with(account, 'operator:')
    GROUP BY account
)

SELECT participant, trading, payouts, revenue_rights,
    trading + payouts + revenue_rights AS profit,
    total - profit AS other,
    total
FROM sums
ORDER BY profit DESC, participant
