-- The rows of the panel around each default, until its cure is final or its workout must close.
WITH numbered AS (
    SELECT row_number() OVER (ORDER BY loan_id, default_number) - 1 AS workout, * FROM defaults
)

SELECT
    numbered.workout,
    date_diff('month', numbered.default_month, panel.month) AS months,
    panel.state = 'performing' AS performing,
    panel.state = 'closed' AS closed,
    panel.opening_balance::DOUBLE AS opening_balance,
    panel.balance::DOUBLE AS balance,
    panel.payment::DOUBLE AS payment,
    panel.opening_arrears::DOUBLE AS opening_arrears
FROM numbered
INNER JOIN loan_months AS panel ON numbered.loan_id = panel.loan_id
WHERE
    date_diff('month', numbered.default_month, panel.month) BETWEEN -$lookback_months AND $max_months
    AND coalesce(date_diff('month', numbered.cure_month, panel.month) <= $watch_months, true)
    AND coalesce(panel.month < numbered.next_default_month, true)
ORDER BY 1, 2
