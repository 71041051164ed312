-- Loans at risk and events of each kind, for every combination of the model's dimensions.
-- The behaviour score is last month's: this month's already knows the outcome.
-- A re-default is not counted, as its loss is part of the first default's LGD.
WITH observed AS (
    SELECT
        loan_id,
        month,
        age,
        opening_behaviour_score::DOUBLE AS score,
        CASE
            WHEN NOT at_risk THEN CASE WHEN status = 'written_off' THEN 4 ELSE 3 END
            WHEN event = 'default' OR implied THEN 1
            WHEN event = 'vt' THEN 2
            ELSE 0
        END::TINYINT AS outcome,  -- 0 none, 1 default, 2 VT; already in default: 3 none, 4 write-off
        at_risk AND arrears > opening_arrears AS rolled
    FROM loan_months
    LEFT JOIN (SELECT loan_id, month, counted AS implied FROM implied_defaults) USING (loan_id, month)
    WHERE (at_risk OR opening_state = 'default')
        AND NOT (late_entry AND months_on_tape <= $skip_months)
),
-- One plain count over the panel is several times as fast as eight filtered ones.
counted AS (
    SELECT
        month,
        CASE
            WHEN age <= 6 THEN age
            WHEN age <= 24 THEN age - (age - 1) % 3
            ELSE age - (age - 1) % 6
        END::INT AS age_band,
        (year(month) * 12 + month(month) - 1 - age)::INT // 6 AS half_year,
        application_band,
        CASE
            WHEN score IS NULL THEN -1
            WHEN score < $edges[4] THEN CASE
                WHEN score >= $edges[3] THEN 3
                WHEN score >= $edges[2] THEN 2
                ELSE (score >= $edges[1])::INT
            END
            WHEN score < $edges[5] THEN 4
            WHEN score < $edges[6] THEN 5
            ELSE 6 + (score >= $edges[7])::INT
        END AS behaviour_band,
        portfolio,
        outcome,
        rolled,
        count(*) AS loans
    FROM observed
    JOIN emv_loans USING (loan_id)
    GROUP BY ALL
)
SELECT
    month,
    age_band AS age,
    make_date(half_year // 2, half_year % 2 * 6 + 1, 1) AS vintage,
    application_band,
    behaviour_band,
    portfolio,
    sum(loans * (outcome <= 2)::INT)::BIGINT AS default_at_risk,
    sum(loans * (outcome = 1)::INT)::BIGINT AS default_events,
    sum(loans * (outcome <= 2 AND rolled IS NOT NULL)::INT)::BIGINT AS roll_at_risk,
    sum(loans * (rolled IS TRUE)::INT)::BIGINT AS roll_events,
    sum(loans * (outcome >= 3)::INT)::BIGINT AS write_off_at_risk,
    sum(loans * (outcome = 4)::INT)::BIGINT AS write_off_events,
    sum(loans * (outcome IN (0, 2))::INT)::BIGINT AS vt_at_risk,
    sum(loans * (outcome = 2)::INT)::BIGINT AS vt_events
FROM counted
WHERE month IN (SELECT month FROM calibration_months)
GROUP BY ALL
ORDER BY ALL
