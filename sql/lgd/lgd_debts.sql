-- The debt left at each write-off, who holds it, and what it paid in the months that followed.
SELECT
    workouts.loan_id,
    workouts.default_number,
    any_value(workouts.shortfall) AS debt,
    any_value(date_diff('month', defaults.closed_month, $as_of)) AS months,
    CASE WHEN bool_or(cashflows.collector = 'third_party') THEN 'third_party' ELSE 'in_house' END
        AS collector,
    any_value(workouts.outcome = 'debt_sold') AS sold,
    coalesce(sum(cashflows.amount) FILTER (
        cashflows.kind = 'payment'
        AND date_diff('month', defaults.closed_month, cashflows.date) BETWEEN 1 AND $months
    ), 0)::DOUBLE AS collected
FROM workouts
INNER JOIN defaults
    ON workouts.loan_id = defaults.loan_id AND workouts.default_number = defaults.default_number
LEFT JOIN cashflows ON workouts.loan_id = cashflows.loan_id
WHERE workouts.shortfall >= 1 AND workouts.excluded IS NULL
GROUP BY 1, 2
ORDER BY 1, 2
