-- One-month moves between arrears states. A loan that is removed, vanishes, skips a month or has
-- unknown arrears at either end makes no move.
WITH moves AS (
    SELECT
        s.subgroup,
        m.month,
        -- Buckets are numbers until they are counted; the other states are negative.
        CASE
            WHEN m.opening_status = 'default' AND coalesce(m.opening_arrears, 0) = 0 THEN -1
            WHEN m.opening_arrears IS NOT NULL THEN least(m.opening_arrears, $top_bucket)
        END::INTEGER AS from_code,
        CASE
            WHEN m.status = 'written_off' THEN -2
            WHEN m.status = 'vt' THEN -3
            WHEN m.status = 'removed' THEN NULL
            WHEN m.state = 'closed' AND m.event IN ('matured', 'handed_back') THEN -4
            WHEN m.state = 'closed' THEN -5
            WHEN m.status = 'default' AND coalesce(m.arrears, 0) = 0 THEN -1
            -- Up to date, having paid a whole instalment more than all that was due.
            WHEN m.arrears = 0 AND m.months_left > 0
                AND m.opening_balance::DOUBLE * (1 + s.apr / 12) - m.balance::DOUBLE
                    > s.instalment * (m.opening_arrears + 2) - 0.05
                THEN -6
            WHEN m.arrears IS NOT NULL THEN least(m.arrears, $top_bucket)
        END::INTEGER AS to_code,
        greatest(m.opening_balance, 0) AS opening_balance,
        CASE
            WHEN m.status = 'written_off' AND m.balance <= 0 THEN greatest(m.opening_balance, 0)
            ELSE greatest(m.balance, 0)
        END AS closing_balance
    FROM loan_months AS m
    JOIN (
        SELECT
            g.loan_id,
            g.subgroup,
            l.apr,
            contract_instalment(l.instalment, l.amount_financed, l.apr, l.term_months, l.balloon)
                AS instalment
        FROM loan_subgroups AS g
        JOIN loans AS l ON l.loan_id = g.loan_id
    ) AS s ON s.loan_id = m.loan_id
    WHERE m.gap = 0 AND m.opening_state IN ('performing', 'default')
        AND m.opening_balance IS NOT NULL
)

SELECT
    subgroup,
    month,
    CASE from_code
        WHEN -1 THEN 'default'
        WHEN $top_bucket THEN from_code::VARCHAR || '+'
        ELSE from_code::VARCHAR
    END AS from_state,
    CASE to_code
        WHEN -1 THEN 'default'
        WHEN -2 THEN 'written_off'
        WHEN -3 THEN 'vt'
        WHEN -4 THEN 'matured'
        WHEN -5 THEN 'settled'
        WHEN -6 THEN 'part_prepaid'
        WHEN $top_bucket THEN to_code::VARCHAR || '+'
        ELSE to_code::VARCHAR
    END AS to_state,
    count(*) AS moves,
    sum(opening_balance) AS opening_balance,
    sum(closing_balance) AS closing_balance,
    sum((opening_balance::DOUBLE ^ 2)::HUGEINT)::DOUBLE AS balance_squares
FROM moves
WHERE from_code IS NOT NULL AND to_code IS NOT NULL
GROUP BY subgroup, month, from_code, to_code
ORDER BY subgroup, month, from_state, to_state
