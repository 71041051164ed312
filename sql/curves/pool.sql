-- The loans performing at the as-of month, as the simulation takes them.
SELECT
    m.loan_id,
    m.balance,
    l.apr,
    m.age + m.months_left AS term_months,
    m.age AS age_months,
    m.balloon,
    b.curve,
    coalesce(v.lgvt, $other_lgvt)::DOUBLE AS lgvt,
    m.arrears,
    m.days_past_due,
    m.behaviour_score
FROM loan_months AS m
JOIN loans AS l ON l.loan_id = m.loan_id
JOIN loan_bands AS b ON b.loan_id = m.loan_id
LEFT JOIN lgvt_by_fuel AS v ON v.fuel_type = l.fuel_type
WHERE m.month = $as_of AND m.state = 'performing' AND m.balance > 0
ORDER BY m.loan_id
