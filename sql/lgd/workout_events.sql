-- The events that have cash: each default in order, then each hand-back and VT.
WITH cases AS (
    SELECT
        loan_id, 'default' AS event, default_month AS month, cure_month, next_default_month,
        0 AS lag
    FROM defaults
    UNION ALL
    SELECT loan_id, event, month, NULL, NULL, lag FROM events WHERE event IN ('vt', 'handed_back')
)
SELECT row_number() OVER (ORDER BY event, loan_id, month) - 1 AS workout, *
FROM cases
ORDER BY workout
