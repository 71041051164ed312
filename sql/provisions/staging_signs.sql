-- What the tape shows of each performing loan's standing: its flags today, and the months since it
-- was last past due, flagged or in default. Only months within a probation are looked at.
WITH recent AS (
    SELECT
        loan_id,
        date_diff('month', month, $month) AS ago,
        coalesce(p.forborne, false) AS forborne,
        coalesce(p.watch_list, false) AS watch_list,
        m.state = 'default'
            OR coalesce(m.days_past_due, $days_an_instalment * m.arrears) >= $backstop_days AS late
    FROM (FROM loan_months WHERE month >= $since) AS m
    JOIN (FROM performance WHERE month >= $since) AS p USING (loan_id, month)
)
SELECT
    loan_id,
    bool_or(forborne AND ago = 0) AS forborne,
    bool_or(watch_list AND ago = 0) AS watch_list,
    min(ago) FILTER (ago > 0 AND (late OR watch_list))::DOUBLE AS months_since_trigger,
    min(ago) FILTER (ago > 0 AND forborne)::DOUBLE AS months_since_forborne
FROM recent
WHERE late OR forborne OR watch_list
GROUP BY loan_id
ORDER BY loan_id
