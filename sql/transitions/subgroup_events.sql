-- Loans at risk and their events in the calibration window, by subgroup, month and stage of life.
SELECT
    g.subgroup,
    m.month,
    m.age,
    least(10 * m.age // l.term_months, 10) AS tenth,
    count(*) AS at_risk,
    count(*) FILTER (m.event = 'default') AS "default",
    count(*) FILTER (m.event = 'vt') AS vt,
    count(*) FILTER (m.event = 'settled') AS settled
FROM loan_months AS m
JOIN loan_subgroups AS g ON g.loan_id = m.loan_id
JOIN loans AS l ON l.loan_id = g.loan_id
WHERE m.at_risk AND m.age > 0
    AND m.month IN (SELECT month FROM calibration_months)
    AND NOT (m.late_entry AND m.months_on_tape <= $skip_months)
GROUP BY g.subgroup, m.month, m.age, tenth
ORDER BY g.subgroup, m.month, m.age, tenth
