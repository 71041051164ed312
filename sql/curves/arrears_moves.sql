-- Where performing loans in arrears were a month later. -1 is default, and 0 any other way out.
-- A loan that is removed shows its move only if it fell further behind.
SELECT
    opening_arrears AS arrears,
    CASE
        WHEN event IN ('default', 'redefault') THEN -1
        WHEN event IS NULL OR event = 'removed' THEN arrears
        ELSE 0
    END AS next_arrears,
    count(*) AS moves
FROM loan_months
WHERE at_risk
    AND opening_arrears > 0
    AND next_arrears IS NOT NULL
    AND (event IS DISTINCT FROM 'removed' OR arrears > opening_arrears)
GROUP BY 1, 2
ORDER BY 1, 2
