-- Closing balances against those that one more instalment would have left, for loans that stayed
-- up to date. Settlements are the third curve, and months of standstill before an event are its lag.
WITH standstills AS (
    SELECT loan_id, month, (month - to_months(lag))::DATE AS since
    FROM events
    WHERE event IN ('default', 'redefault', 'vt') AND lag > 0
),
paying AS (
    SELECT
        m.month,
        m.balance,
        m.opening_balance::DOUBLE AS opening,
        least(m.balloon, m.opening_balance)::DOUBLE AS balloon,
        l.apr / 12 AS rate,
        m.months_left + 1 AS instalments_left
    FROM loan_months AS m
    JOIN loans AS l ON l.loan_id = m.loan_id
    ANTI JOIN standstills AS s ON s.loan_id = m.loan_id AND m.month BETWEEN s.since AND s.month
    WHERE m.at_risk
        AND m.event IS NULL
        AND m.opening_balance > 0
        AND m.balance > 0
        AND m.months_left > 0
        AND coalesce(m.arrears, 0) = 0
        AND coalesce(m.opening_arrears, 0) = 0
        AND m.month IN (SELECT month FROM calibration_months)
)
SELECT
    month,
    count(*) AS loans,
    sum(
        (opening - first_principal(opening, rate, instalments_left, balloon))::DECIMAL(18, 4)
    )::DECIMAL(18, 2) AS scheduled_balance,
    sum(balance)::DECIMAL(18, 2) AS actual_balance
FROM paying
GROUP BY month
ORDER BY month
