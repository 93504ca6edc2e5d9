WITH aged AS (
    SELECT *, date_diff('month', (for_month || '-01')::DATE, (month || '-01')::DATE) AS age
    FROM unpaid
)

SELECT month, participant,
    sum(if(age = 0, amount, 0)) AS this_month,
    sum(if(age BETWEEN 1 AND 2, amount, 0)) AS months_1_to_2,
    sum(if(age BETWEEN 3 AND 5, amount, 0)) AS months_3_to_5,
    sum(if(age > 5, amount, 0)) AS older,
    sum(amount) AS unpaid,
    min(for_month) AS oldest_month
FROM aged
GROUP BY month, participant
ORDER BY month DESC, unpaid DESC, participant
