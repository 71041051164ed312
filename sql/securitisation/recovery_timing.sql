-- Cash recovered in each month after a default or VT, and the exposure seen for that long.
WITH cases AS (
    SELECT loan_id, month, event, exposure, date_diff('month', month, $as_of::DATE) AS seen
    FROM events
    WHERE event IN ('default', 'vt') AND at_risk AND exposure > 0
),
cash AS (
    SELECT e.event, date_diff('month', e.month, c.date) AS lag, sum(c.amount) AS recovered
    FROM cashflows AS c
    ASOF JOIN cases AS e ON e.loan_id = c.loan_id AND c.date >= e.month
    WHERE c.kind <> 'cost'
    GROUP BY 1, 2
),
observed AS (
    SELECT event, seen, sum(exposure) AS exposure FROM cases GROUP BY event, seen
)
SELECT c.event, c.lag, c.recovered, sum(o.exposure) AS exposure
FROM cash AS c
JOIN observed AS o ON o.event = c.event AND o.seen >= c.lag
WHERE c.lag <= $longest
GROUP BY c.event, c.lag, c.recovered
ORDER BY c.event, c.lag
