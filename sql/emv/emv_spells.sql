-- Performing loans, observed every few months and followed to their next event or last row.
WITH observed AS (
    SELECT loan_id, month, age, arrears, behaviour_score::DOUBLE AS score
    FROM loan_months
    WHERE state = 'performing'
        AND month < $as_of
        AND datediff('month', month, $as_of) % $spacing = 0
        AND NOT (late_entry AND months_on_tape < $skip_months)
),
last_rows AS (SELECT loan_id, max(month) AS last_month FROM loan_months GROUP BY loan_id),
followed AS (
    SELECT
        observed.*,
        datediff('month', observed.month, coalesce(events.month, last_month))
            - coalesce(NOT events.at_risk, false)::INT AS followed_for,
        coalesce(events.at_risk AND events.event = 'default', false) AS in_default
    FROM observed
    JOIN last_rows USING (loan_id)
    ASOF LEFT JOIN events ON observed.loan_id = events.loan_id AND observed.month < events.month
)
SELECT
    month,
    age,
    application_band,
    coalesce(
        (score >= $edges[1])::INT + (score >= $edges[2])::INT + (score >= $edges[3])::INT
        + (score >= $edges[4])::INT + (score >= $edges[5])::INT + (score >= $edges[6])::INT
        + (score >= $edges[7])::INT, -1
    ) AS behaviour_band,
    coalesce(floor(arrears), 0)::INT AS arrears,
    least(followed_for, $follow_up) AS months,
    in_default AND followed_for <= $follow_up AS defaulted,
    count(*) AS loans
FROM followed
JOIN emv_loans USING (loan_id)
WHERE followed_for > 0
GROUP BY ALL
ORDER BY ALL
