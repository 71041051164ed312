-- Each VT with its net proceeds.
WITH cases AS (
    SELECT
        e.loan_id,
        e.month,
        l.fuel_type,
        e.exposure,
        coalesce(sum((c.payments + c.sales - c.costs)::DECIMAL(18, 2)), 0)::DECIMAL(18, 2)
            AS net_proceeds,
        coalesce(sum(c.sales::DECIMAL(18, 2)) > 0, false) AS sold
    FROM events AS e
    JOIN loans AS l ON l.loan_id = e.loan_id
    LEFT JOIN vt_cash AS c ON c.loan_id = e.loan_id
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
