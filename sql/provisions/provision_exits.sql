-- How each loan left the book after the earlier provision. One with nothing left to pay is repaid.
SELECT
    loan_id,
    arg_min(CASE WHEN state = 'closed' THEN status ELSE 'settled' END, month) AS status
FROM loan_months
WHERE month > $since AND (state = 'closed' OR balance <= 0)
GROUP BY loan_id
ORDER BY loan_id
