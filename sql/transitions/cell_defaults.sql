-- Loans at risk and their defaults by cell and year, on which cells are clustered.
SELECT
    c.cell,
    year(m.month) AS year,
    count(*) AS at_risk,
    count(*) FILTER (m.event = 'default') AS defaults
FROM loan_months AS m
JOIN cells AS c ON c.loan_id = m.loan_id
WHERE m.at_risk AND m.month IN (SELECT month FROM calibration_months)
GROUP BY c.cell, year(m.month)
ORDER BY c.cell, year
