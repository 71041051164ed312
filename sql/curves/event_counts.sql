-- Loans at risk and their events by band and age, pooled over vintages.
SELECT
    b.curve,
    m.age,
    count(*) AS at_risk,
    count(*) FILTER (m.event = 'default' OR i.counted) AS defaults,
    count(*) FILTER (m.event = 'vt') AS vts,
    count(*) FILTER (m.event = 'settled') AS settled
FROM loan_months AS m
JOIN loan_bands AS b ON b.loan_id = m.loan_id
LEFT JOIN implied_defaults AS i ON i.loan_id = m.loan_id AND i.month = m.month AND i.counted
WHERE m.at_risk
    -- As a bare IN, this leads DuckDB to take the panel for the smaller side of the join.
    AND coalesce(m.month IN (SELECT month FROM calibration_months), false)
    AND NOT (m.late_entry AND m.months_on_tape <= $skip_months)
GROUP BY b.curve, m.age
ORDER BY b.curve, m.age
