-- Loans at risk and their defaults by cell and year, on which cells are clustered.
SELECT
    c.cell,
    year(m.month) AS year,
    count(*) AS at_risk,
    count(*) FILTER (m.event = 'default') AS defaults
FROM loan_months AS m
JOIN cells AS c ON c.loan_id = m.loan_id
-- Not a bare IN, for the reason in event_counts.sql.
WHERE m.at_risk AND coalesce(m.month IN (SELECT month FROM calibration_months), false)
GROUP BY c.cell, year(m.month)
ORDER BY c.cell, year
