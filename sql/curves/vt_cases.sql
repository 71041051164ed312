-- Each VT with its net proceeds. A VT may be booked after the car is sold, so a sale or cost
-- counts from the month in which the balance stopped falling.
WITH cases AS (
    SELECT
        e.loan_id,
        e.month,
        l.fuel_type,
        e.exposure,
        coalesce(sum(CASE WHEN c.kind = 'cost' THEN -c.amount ELSE c.amount END), 0)::DECIMAL(18, 2)
            AS net_proceeds,
        coalesce(sum(c.amount) FILTER (c.kind IN ('sale', 'debt_sale')) > 0, false) AS sold
    FROM events AS e
    JOIN loans AS l ON l.loan_id = e.loan_id
    LEFT JOIN cashflows AS c
        ON c.loan_id = e.loan_id
        AND c.date >= e.month - to_months(CASE WHEN c.kind = 'payment' THEN 0 ELSE e.lag END)
    WHERE e.event = 'vt' AND e.month IN (SELECT month FROM calibration_months)
    GROUP BY e.loan_id, e.month, l.fuel_type, e.exposure
)
SELECT
    loan_id,
    month,
    fuel_type,
    exposure,
    net_proceeds,
    sold,
    date_diff('month', month, $as_of)::INTEGER AS months_since,
    CASE WHEN sold AND exposure > 0 THEN (exposure - net_proceeds)::DOUBLE / exposure::DOUBLE END
        AS realised_lgvt
FROM cases
ORDER BY loan_id
