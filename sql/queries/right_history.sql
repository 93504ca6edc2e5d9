SELECT t.right_id, c.month, t.hour_start, h.mw, t.target,
    sum(t.target) OVER (PARTITION BY t.right_id ORDER BY t.hour_start) AS running_target,
    a.feasible, o.outages
FROM hourly_targets AS t
JOIN class_hours AS c ON c.hour_start = t.hour_start AND c.tou = 'all'
JOIN holdings AS h ON h.month = c.month AND h.right_id = t.right_id
JOIN adequacy AS a ON a.hour_start = t.hour_start
JOIN hours AS o ON o.hour_start = t.hour_start
ORDER BY t.right_id, t.hour_start
