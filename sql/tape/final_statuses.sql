-- The status on each loan's last row.
SELECT status, count(*) AS loans
FROM (SELECT arg_max(status, month) AS status FROM performance GROUP BY loan_id)
GROUP BY status
ORDER BY status
