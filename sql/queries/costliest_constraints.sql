SELECT element, direction, contingency,
    count(*) AS hours,
    avg(shadow_price) AS mean_shadow_price,
    coalesce(sum(shadow_price * market_flow_mw), 0) AS rent,
    sum(greatest(-surplus, 0)) AS shortfall,
    sum(surplus) AS surplus
FROM constraint_surplus
GROUP BY element, direction, contingency
ORDER BY round(rent, 2) DESC, element, direction, contingency
