-- Each loan's provision as it is booked: the model's figure, and its share of the overlays.
WITH added AS (
    SELECT loan_id, sum(amount::DECIMAL(18, 2)) AS overlays FROM overlay_loans GROUP BY loan_id
)
SELECT
    p.loan_id,
    coalesce(l.portfolio, if(count(l.portfolio) OVER () > 0, 'No portfolio', 'All loans'))
        AS portfolio,
    p.stage,
    p.balance,
    p.ecl,
    coalesce(a.overlays, 0)::DECIMAL(18, 2) AS overlays,
    (p.ecl + coalesce(a.overlays, 0))::DECIMAL(18, 2) AS booked
FROM provision_loans AS p
JOIN loans AS l ON l.loan_id = p.loan_id
LEFT JOIN added AS a ON a.loan_id = p.loan_id
ORDER BY p.loan_id
