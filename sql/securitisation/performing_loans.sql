-- The loans performing at the as-of month, for a tape with too little history to have a pool.
SELECT
    m.loan_id,
    m.balance,
    l.apr,
    m.age + m.months_left AS term_months,
    m.age AS age_months,
    m.balloon,
    m.arrears,
    m.days_past_due,
    m.behaviour_score
FROM loan_months AS m
JOIN loans AS l ON l.loan_id = m.loan_id
WHERE m.month = $as_of AND m.state = 'performing' AND m.balance > 0
ORDER BY m.loan_id
