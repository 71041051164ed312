-- Exposure and lag at each default and VT.
WITH ends AS (
    SELECT loan_id, start_month AS month FROM default_spells
    UNION
    SELECT loan_id, month FROM closures WHERE status = 'vt'
),
-- A zero is the balance being taken off the book, not a repayment.
owing AS (
    SELECT
        loan_id,
        month,
        balance,
        coalesce(balance < lag(balance) OVER (PARTITION BY loan_id ORDER BY month), true) AS fell
    FROM performance
    WHERE balance > 0 AND loan_id IN (SELECT loan_id FROM ends)
)
SELECT
    e.loan_id,
    e.month,
    coalesce(
        arg_max(o.balance, o.month),
        any_value(l.amount_financed) FILTER (date_diff('month', l.origination_date, e.month) <= 1),
        0
    )::DECIMAL(18, 2) AS exposure,
    greatest(date_diff('month', max(o.month) FILTER (o.fell), e.month) - 1, 0)::INTEGER AS lag
FROM ends AS e
JOIN loans AS l ON l.loan_id = e.loan_id
LEFT JOIN owing AS o ON o.loan_id = e.loan_id AND o.month <= e.month
GROUP BY e.loan_id, e.month
ORDER BY e.loan_id, e.month
