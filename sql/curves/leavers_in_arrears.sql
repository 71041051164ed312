-- Performing loans that were removed, or that vanished from the tape, while in arrears.
WITH behind AS (
    SELECT
        loan_id, month, age, event, coalesce(exposure, balance)::DOUBLE AS exposure,
        if(event = 'removed', greatest(arrears, opening_arrears), arrears) AS overdue
    FROM loan_months
    WHERE at_risk AND overdue > 0 AND (event = 'removed' OR (event IS NULL AND month < $as_of))
),
last_rows AS (
    SELECT loan_id, max(month) AS month
    FROM loan_months
    WHERE loan_id IN (SELECT loan_id FROM behind)
    GROUP BY loan_id
)
SELECT b.loan_id, b.month, b.age, b.overdue AS arrears, b.exposure
FROM behind AS b
JOIN last_rows AS l ON l.loan_id = b.loan_id
WHERE b.event = 'removed' OR b.month = l.month
ORDER BY b.month, b.age, b.loan_id
