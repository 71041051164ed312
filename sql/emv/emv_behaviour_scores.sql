-- Behaviour scores of performing loans, for the edges of the bands. One month a year is plenty.
SELECT behaviour_score::DOUBLE AS score, count(*) AS loans
FROM loan_months
WHERE state = 'performing'
    AND isfinite(behaviour_score::DOUBLE)
    AND datediff('month', month, $as_of) % $spacing = 0
GROUP BY ALL
ORDER BY ALL
