-- Loans at risk and events of each kind, for every combination of the model's dimensions.
-- The behaviour score is last month's: this month's already knows the outcome.
-- A re-default is not counted, as its loss is part of the first default's LGD.
WITH observed AS (
    SELECT
        loan_id, month, age, at_risk, event, status, arrears, opening_arrears, opening_state,
        opening_behaviour_score::DOUBLE AS score,
        coalesce(event = 'default', false) AS defaulted
    FROM loan_months
    WHERE (at_risk OR opening_state = 'default')
        AND month IN (SELECT month FROM calibration_months)
        AND NOT (late_entry AND months_on_tape <= $skip_months)
)
SELECT
    month,
    CASE
        WHEN age <= 6 THEN age
        WHEN age <= 24 THEN age - (age - 1) % 3
        ELSE age - (age - 1) % 6
    END::INT AS age,
    make_date(
        (year(month) * 12 + month(month) - 1 - age) // 12,
        (year(month) * 12 + month(month) - 1 - age) % 12 // 6 * 6 + 1,
        1
    ) AS vintage,
    application_band,
    coalesce(
        (score >= $edges[1])::INT + (score >= $edges[2])::INT + (score >= $edges[3])::INT
        + (score >= $edges[4])::INT + (score >= $edges[5])::INT + (score >= $edges[6])::INT
        + (score >= $edges[7])::INT, -1
    ) AS behaviour_band,
    portfolio,
    count(*) FILTER (at_risk) AS default_at_risk,
    count(*) FILTER (at_risk AND defaulted) AS default_events,
    count(*) FILTER (at_risk AND arrears + opening_arrears IS NOT NULL) AS roll_at_risk,
    count(*) FILTER (at_risk AND arrears > opening_arrears) AS roll_events,
    count(*) FILTER (opening_state = 'default') AS write_off_at_risk,
    count(*) FILTER (opening_state = 'default' AND status = 'written_off') AS write_off_events,
    count(*) FILTER (at_risk AND NOT defaulted) AS vt_at_risk,
    count(*) FILTER (at_risk AND event = 'vt') AS vt_events
FROM observed
JOIN emv_loans USING (loan_id)
GROUP BY ALL
ORDER BY ALL
