-- Net cash in each month after a VT, and the exposure seen for that long.
WITH cases AS (
    SELECT loan_id, exposure, date_diff('month', month, $as_of::DATE) AS seen
    FROM events
    WHERE event = 'vt' AND exposure > 0
),
cash AS (
    SELECT months_since AS lag, sum((payments + sales - costs)::DECIMAL(18, 2)) AS recovered
    FROM vt_cash
    WHERE loan_id IN (SELECT loan_id FROM cases)
    GROUP BY 1
),
observed AS (
    SELECT seen, sum(exposure) AS exposure FROM cases GROUP BY seen
)
SELECT c.lag, c.recovered, sum(o.exposure) AS exposure
FROM cash AS c
JOIN observed AS o ON o.seen >= c.lag
GROUP BY c.lag, c.recovered
ORDER BY c.lag
