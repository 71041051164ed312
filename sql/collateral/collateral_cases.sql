-- Each loan's last default, VT or hand-back with what the collateral fetched, and each balloon
-- that was paid at or near its date.
WITH ends AS (
    SELECT
        loan_id,
        month,
        CASE
            WHEN event = 'redefault' THEN 'default'
            WHEN event IN ('settled', 'matured') THEN 'kept'
            ELSE event
        END AS kind,
        exposure,
        least(balloon, exposure) AS balloon,
        months_left
    FROM loan_months
    WHERE event IN ('default', 'redefault', 'vt', 'handed_back')
        OR (event IN ('settled', 'matured') AND balloon > 0 AND months_left <= 6)
    QUALIFY row_number() OVER (PARTITION BY loan_id ORDER BY month DESC) = 1
),
year_before AS (
    SELECT m.loan_id, least(m.balloon, m.balance) AS balloon
    FROM loan_months AS m
    JOIN ends AS e ON e.loan_id = m.loan_id AND m.month = (e.month - INTERVAL 1 YEAR)::DATE
    WHERE m.balloon > 0
),
sales AS (
    SELECT loan_id, sum(amount) AS sale, arg_max(date, (amount, date)) AS sold
    FROM cashflows
    WHERE kind = 'sale'
    GROUP BY loan_id
),
-- What is paid in the month of a hand-back is the last instalment, which is no part of the exposure.
cash AS (
    SELECT loan_id, sum(net::DECIMAL(18, 2)) AS net_proceeds
    FROM (
        SELECT loan_id, payments + sales - costs AS net FROM vt_cash
        UNION ALL
        SELECT loan_id, if(months_since > 0, payments, 0) + sales - costs FROM hand_back_cash
    )
    GROUP BY loan_id
)
SELECT
    e.loan_id,
    e.kind AS event,
    e.month,
    e.exposure,
    e.balloon,
    e.months_left,
    s.sale,
    date_diff('month', e.month, s.sold)::INTEGER AS months_to_sale,
    c.net_proceeds::DECIMAL(18, 2) AS net_proceeds,
    coalesce(
        s.sale > 0 AND c.net_proceeds NOT NULL AND date_diff('month', e.month, $as_of) >= $wait,
        false
    ) AS closed,
    y.balloon AS balloon_year_before
FROM ends AS e
LEFT JOIN year_before AS y ON y.loan_id = e.loan_id
LEFT JOIN sales AS s ON s.loan_id = e.loan_id
LEFT JOIN cash AS c ON c.loan_id = e.loan_id
ORDER BY e.loan_id
