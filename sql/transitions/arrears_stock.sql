-- Live loans, those at or past the instance of default (the subgroup's own, and the book's), and
-- those that closed in the month. A status of default with no arrears given is past it.
SELECT
    g.subgroup,
    m.month,
    m.age,
    count(*) FILTER (m.state <> 'closed') AS live,
    count(*) FILTER (
        m.state <> 'closed'
        AND (m.arrears >= b.bucket OR (m.status = 'default' AND coalesce(m.arrears, 0) = 0))
    ) AS delinquent,
    count(*) FILTER (
        m.state <> 'closed'
        AND (m.arrears >= $book_bucket OR (m.status = 'default' AND coalesce(m.arrears, 0) = 0))
    ) AS book_delinquent,
    count(*) FILTER (m.state = 'closed') AS closed
FROM loan_months AS m
JOIN loan_subgroups AS g ON g.loan_id = m.loan_id
JOIN buckets AS b ON b.subgroup = g.subgroup
WHERE CASE
    WHEN m.state = 'closed' THEN m.opening_state <> 'closed' AND m.status <> 'removed'
    ELSE m.arrears IS NOT NULL OR m.status = 'default'
END
GROUP BY g.subgroup, m.month, m.age
ORDER BY g.subgroup, m.month, m.age
