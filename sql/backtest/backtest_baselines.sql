-- Loans at risk and their exits by age, in the last twelve months and before them. A loan's first
-- row is left out, as the forecast is of loans that are already on the tape.
SELECT
    age,
    date_diff('month', month, $as_of) < 12 AS last_year,
    count(*) AS at_risk,
    count(*) FILTER (event IN ('default', 'redefault')) AS defaults,
    count(*) FILTER (event = 'vt') AS vts,
    count(*) FILTER (event IN ('settled', 'matured', 'handed_back')) AS closures
FROM loan_months
WHERE at_risk AND opening_state IS NOT NULL
GROUP BY ALL
ORDER BY ALL
