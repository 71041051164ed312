-- Loans by the status on their last row, and cash flows by kind.
SELECT 'loans' AS "table", last_status AS code, count(*) AS "rows", NULL AS amount
FROM loan_spans
GROUP BY ALL
UNION ALL
SELECT 'cashflows', kind, count(*), sum(amount)
FROM kept_cashflows
GROUP BY ALL
ORDER BY ALL
