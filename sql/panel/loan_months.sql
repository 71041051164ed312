-- The panel: each loan-month with its state, whether it was at risk, and its event.
-- Codes are enums until the end, as narrow rows sort faster.
WITH listed AS NOT MATERIALIZED (
    SELECT
        loan_id, month, balance, status, instalments_overdue, days_past_due, payment,
        behaviour_score, month AS last_listed
    FROM performance
    UNION ALL
    SELECT loan_id, month, 0, status, NULL, NULL, NULL, NULL, (month - INTERVAL 1 MONTH)::DATE
    FROM closures
    WHERE dropped
),
coded AS NOT MATERIALIZED (
    SELECT p.* REPLACE (
        coalesce(c.status, p.status)::ENUM(
            'active', 'default', 'vt', 'settled', 'written_off', 'removed', 'handed_back'
        ) AS status
    )
    FROM listed AS p
    LEFT JOIN closures AS c ON c.loan_id = p.loan_id AND c.month = p.month
),
stepped AS (
    SELECT
        loan_id,
        month,
        balance,
        status,
        coalesce(instalments_overdue, days_past_due // 30)::INTEGER AS arrears,
        days_past_due,
        payment,
        behaviour_score,
        last_listed,
        lag(month) OVER in_order AS previous_month,
        lag(balance) OVER in_order AS opening_balance,
        lag(status) OVER in_order AS opening_status,
        lag(coalesce(instalments_overdue, days_past_due // 30)::INTEGER) OVER in_order
            AS opening_arrears,
        lag(behaviour_score) OVER in_order AS opening_behaviour_score,
        first_value(month) OVER in_order AS first_month
    FROM coded
    WINDOW in_order AS (PARTITION BY loan_id ORDER BY month)
),
placed AS (
    SELECT
        p.*,
        l.term_months AS first_term,
        coalesce(k.term_months, l.term_months) AS term_months,
        coalesce(k.balloon, l.balloon, 0)::DECIMAL(18, 2) AS balloon,
        date_diff('month', l.origination_date, p.month)::INTEGER AS age,
        date_diff('month', l.origination_date, p.first_month) > 1 AS late_entry,
        coalesce(date_diff('month', p.previous_month, p.month) - 1, 0)::INTEGER AS gap,
        c.status AS closing_status,
        s.start_month,
        s.cure_month,
        s.redefault,
        CASE
            WHEN p.month >= c.month THEN 'closed'
            WHEN s.start_month IS NOT NULL AND p.month IS DISTINCT FROM s.cure_month THEN 'default'
            ELSE 'performing'
        END AS state,
        CASE
            WHEN p.previous_month IS NULL THEN NULL
            WHEN p.previous_month >= c.month THEN 'closed'
            WHEN s.start_month < p.month THEN 'default'
            ELSE 'performing'
        END AS opening_state
    FROM stepped AS p
    JOIN loans AS l ON l.loan_id = p.loan_id
    LEFT JOIN contract_changes AS k ON k.loan_id = p.loan_id AND k.month = p.last_listed
    LEFT JOIN closures AS c ON c.loan_id = p.loan_id
    LEFT JOIN default_spells AS s
        ON s.loan_id = p.loan_id
        AND p.month >= s.start_month
        AND p.month <= coalesce(s.cure_month, DATE '9999-12-01')
),
-- Ties go to default. A loan that closes while in default has had its event.
judged AS (
    SELECT
        *,
        CASE
            WHEN month = start_month THEN CASE WHEN redefault THEN 'redefault' ELSE 'default' END
            WHEN month = cure_month AND state = 'performing' THEN 'cure'
            WHEN state <> 'closed' OR opening_state IN ('closed', 'default') THEN NULL
            WHEN closing_status = 'settled' AND (age >= term_months OR age = first_term)
                THEN 'matured'
            ELSE closing_status
        END AS event
    FROM placed
),
sorted AS (
    SELECT
        j.loan_id,
        j.month,
        j.age,
        j.balance,
        j.status,
        j.arrears,
        j.days_past_due,
        j.payment,
        j.behaviour_score,
        j.opening_balance,
        j.opening_status,
        j.opening_arrears,
        j.opening_behaviour_score,
        j.opening_state::ENUM('performing', 'default', 'closed') AS opening_state,
        j.gap,
        date_diff('month', j.first_month, j.month)::INTEGER AS months_on_tape,
        j.late_entry,
        j.state::ENUM('performing', 'default', 'closed') AS state,
        coalesce(j.opening_state = 'performing' AND j.gap = 0, false)
            OR (j.previous_month IS NULL AND NOT j.late_entry) AS at_risk,
        j.event::ENUM(
            'default', 'redefault', 'cure', 'vt', 'settled', 'matured', 'removed', 'written_off',
            'handed_back'
        ) AS event,
        CASE
            -- The car stands for the balloon, and for the last instalment if that went unpaid.
            WHEN j.event = 'handed_back' AND j.balance <= 0 AND j.balloon > 0
                THEN least(x.exposure, greatest(j.balloon, x.exposure - j.payment))::DECIMAL(18, 2)
            WHEN j.event IS NOT NULL THEN coalesce(x.exposure, nullif(j.balance, 0), j.opening_balance)
        END AS exposure,
        CASE WHEN j.event IS NOT NULL THEN x.lag END AS lag,
        (j.term_months - j.age)::INTEGER AS months_left,
        j.balloon
    FROM judged AS j
    LEFT JOIN event_exposures AS x ON x.loan_id = j.loan_id AND x.month = j.month
    ORDER BY j.loan_id, j.month
)
SELECT * REPLACE (
    status::VARCHAR AS status,
    opening_status::VARCHAR AS opening_status,
    opening_state::VARCHAR AS opening_state,
    state::VARCHAR AS state,
    event::VARCHAR AS event
)
FROM sorted
