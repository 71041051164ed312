SELECT loan_id, month, age, event, at_risk, exposure, lag
FROM loan_months
WHERE event IS NOT NULL
ORDER BY loan_id, month
