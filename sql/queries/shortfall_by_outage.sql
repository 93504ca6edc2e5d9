SELECT month, branch, cause, outage_start, owner,
    count(DISTINCT hour_start) AS hours,
    sum(amount) AS shortfall,
    sum(amount) / sum(sum(amount)) OVER (PARTITION BY month) AS share_of_month
FROM shortfall_causes
GROUP BY month, branch, cause, outage_start, owner
ORDER BY round(shortfall, 2) DESC, month, branch, outage_start
