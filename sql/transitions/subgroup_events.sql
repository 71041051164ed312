-- Loans at risk and their events in the calibration window, by subgroup, month and stage of life.
WITH terms AS MATERIALIZED (
    SELECT g.loan_id, g.subgroup, l.term_months
    FROM loan_subgroups AS g
    JOIN loans AS l ON l.loan_id = g.loan_id
),
counts AS (
    SELECT
        t.subgroup,
        m.month,
        m.age,
        least(10 * m.age // t.term_months, 10) AS tenth,
        count(*) AS at_risk,
        count(*) FILTER (m.event = 'default' OR i.counted) AS "default",
        count(*) FILTER (m.event = 'vt') AS vt,
        count(*) FILTER (m.event = 'settled') AS settled
    FROM loan_months AS m
    -- A left join, so that the planner never builds its hash table on the panel.
    LEFT JOIN terms AS t ON t.loan_id = m.loan_id
    LEFT JOIN implied_defaults AS i ON i.loan_id = m.loan_id AND i.month = m.month AND i.counted
    WHERE m.at_risk AND m.age > 0 AND NOT (m.late_entry AND m.months_on_tape <= $skip_months)
    GROUP BY t.subgroup, m.month, m.age, tenth
)
SELECT subgroup, month, age, tenth, at_risk, "default", vt, settled
FROM counts
WHERE month IN (SELECT month FROM calibration_months)
ORDER BY subgroup, month, age, tenth
