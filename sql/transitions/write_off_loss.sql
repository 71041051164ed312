-- The workout loss of the loans written off, and the balances that were written off.
SELECT
    sum((w.completed_lgd * w.exposure)::DECIMAL(18, 2)) AS loss,
    sum(CASE WHEN m.balance > 0 THEN m.balance ELSE m.opening_balance END) AS written_off
FROM loan_months AS m
JOIN defaults AS d ON d.loan_id = m.loan_id AND d.closed_month = m.month
JOIN workouts AS w ON w.loan_id = d.loan_id AND w.default_number = d.default_number
WHERE m.status = 'written_off' AND m.opening_balance > 0
    AND w.completed_lgd IS NOT NULL AND w.excluded IS NULL
