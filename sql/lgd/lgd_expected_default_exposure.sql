-- PD times balance, summed over the months: what defaults if size has no bearing on default.
WITH monthly AS (
    SELECT
        month,
        count(*) FILTER (event = 'default') AS defaults,
        avg(coalesce(opening_balance, balance)) AS mean_balance
    FROM loan_months
    WHERE at_risk
    GROUP BY month
)

SELECT sum((defaults * mean_balance)::DECIMAL(18, 2))::DOUBLE AS exposure
FROM monthly
