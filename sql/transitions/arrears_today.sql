-- The open loans at the as-of month, by arrears state.
SELECT
    g.subgroup,
    CASE
        WHEN m.status = 'default' AND coalesce(m.arrears, 0) = 0 THEN 'default'
        WHEN m.arrears IS NULL THEN 'unknown'
        WHEN m.arrears >= $top_bucket THEN $top_bucket::VARCHAR || '+'
        ELSE m.arrears::VARCHAR
    END AS state,
    count(*) AS loans,
    sum(m.balance) AS balance
FROM loan_months AS m
JOIN loan_subgroups AS g ON g.loan_id = m.loan_id
WHERE m.month = $as_of AND m.state <> 'closed' AND m.balance > 0
GROUP BY 1, 2
ORDER BY 1, 2
