-- The events that have cash: each default in order, then each VT. The other queries number them so.
WITH cases AS (
    SELECT
        loan_id, 'default' AS event, default_month AS month, cure_month, next_default_month,
        0 AS lag
    FROM defaults
    UNION ALL
    SELECT loan_id, event, month, NULL, NULL, lag FROM events WHERE event = 'vt'
)
SELECT row_number() OVER (ORDER BY event, loan_id, month) - 1 AS workout, *
FROM cases
ORDER BY workout
