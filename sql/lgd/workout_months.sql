-- The rows of the panel from each default or VT, until its cure is final or its workout must close.
SELECT
    cases.workout,
    date_diff('month', cases.month::DATE, panel.month) AS months,
    panel.state = 'performing' AS performing,
    panel.state = 'closed' AS closed,
    panel.opening_balance::DOUBLE AS opening_balance,
    panel.balance::DOUBLE AS balance,
    panel.payment::DOUBLE AS payment,
    panel.opening_arrears::DOUBLE AS opening_arrears
FROM cases
INNER JOIN loan_months AS panel ON cases.loan_id::VARCHAR = panel.loan_id
WHERE
    date_diff('month', cases.month::DATE, panel.month) BETWEEN 0 AND $max_months
    AND coalesce(date_diff('month', cases.cure_month::DATE, panel.month) <= $watch_months, true)
    AND coalesce(panel.month < cases.next_default_month::DATE, true)
ORDER BY 1, 2
