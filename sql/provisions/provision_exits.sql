-- How each loan left the book after the earlier provision.
-- One that stays open with no balance was written off if in default, and otherwise repaid.
SELECT
    loan_id,
    arg_min(
        CASE state WHEN 'closed' THEN status WHEN 'default' THEN 'written_off' ELSE 'settled' END,
        month
    ) AS status
FROM loan_months
WHERE month > $since AND (state = 'closed' OR balance <= 0)
GROUP BY loan_id
ORDER BY loan_id
