-- Each default, with the re-defaults that continue it. Made from the panel alone, so that it can
-- be made again as of an earlier month.
WITH starts AS (
    SELECT
        loan_id,
        month AS default_month,
        age,
        exposure,
        row_number() OVER in_order::INTEGER AS default_number,
        lead(month) OVER in_order AS next_default_month
    FROM events
    WHERE event = 'default'
    WINDOW in_order AS (PARTITION BY loan_id ORDER BY month)
),
stays AS (
    SELECT
        s.loan_id,
        s.default_number,
        bool_or(m.months_on_tape = 0 AND m.late_entry) AS at_entry,
        count(*) FILTER (m.event = 'redefault')::INTEGER AS redefaults,
        max(m.month) AS last_month,
        arg_max(m.state, m.month) AS last_state,
        arg_max(m.status, m.month) AS last_status,
        arg_max(m.balance, m.month) AS balance
    FROM starts AS s
    JOIN loan_months AS m
        ON m.loan_id = s.loan_id
        AND m.month >= s.default_month
        AND m.month < coalesce(s.next_default_month, DATE '9999-12-01')
    WHERE m.opening_state = 'default' OR m.event IN ('default', 'redefault')
    GROUP BY s.loan_id, s.default_number
),
reasons AS (
    SELECT loan_id, month, default_reason FROM performance WHERE default_reason IS NOT NULL
)
SELECT
    s.loan_id,
    s.default_number,
    s.default_month,
    s.age,
    s.exposure,
    r.default_reason,
    t.at_entry,
    t.redefaults,
    CASE WHEN t.last_state = 'performing' THEN t.last_month END AS cure_month,
    CASE WHEN t.last_state = 'closed' THEN t.last_month END AS closed_month,
    CASE WHEN t.last_state = 'closed' THEN t.last_status END AS closing_status,
    s.next_default_month,
    t.last_month,
    t.balance
FROM starts AS s
JOIN stays AS t ON t.loan_id = s.loan_id AND t.default_number = s.default_number
-- Only a reason given in the month of default: a later one would tell a model the outcome.
LEFT JOIN reasons AS r ON r.loan_id = s.loan_id AND r.month = s.default_month
ORDER BY s.loan_id, s.default_number
