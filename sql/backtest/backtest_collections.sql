-- What each debt that was open at the earlier month was expected to pay since, and what it paid.
-- A debt that leaves the tape counts until it does.
WITH gone AS (
    SELECT loan_id, default_number, min(month) AS month
    FROM recovery_months
    WHERE exit = 'left'
    GROUP BY loan_id, default_number
)
SELECT
    sum(f.expected_collections::DECIMAL(18, 4))::DOUBLE AS expected,
    coalesce(sum(m.payment), 0)::DOUBLE AS paid
FROM forecasts AS f
LEFT JOIN recovery_months AS m
    ON m.loan_id = f.loan_id AND m.default_number = f.default_number AND m.month = f.month
LEFT JOIN gone AS g ON g.loan_id = f.loan_id AND g.default_number = f.default_number
WHERE f.month <= coalesce(g.month, (SELECT max(month) FROM book_months))
GROUP BY f.loan_id, f.default_number
ORDER BY f.loan_id, f.default_number
