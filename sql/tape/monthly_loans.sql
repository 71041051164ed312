-- Instalments as monthly sums. Some tapes give a weekly payer's instalment by the month already,
-- so it is converted only where that brings it nearer to what the loan's terms imply.
SELECT
    l.* REPLACE (
        CASE
            WHEN l.problem IS NULL AND f.times <> 12 AND (
                l.instalment * sqrt(f.times / 12) < level_instalment(
                    l.amount_financed::DOUBLE, l.apr / 12, l.term_months, coalesce(l.balloon, 0)
                )
            ) = (f.times > 12) THEN (l.instalment * f.times / 12)::DECIMAL(18, 2)
            ELSE l.instalment
        END AS instalment
    )
FROM nominal_loans AS l
LEFT JOIN frequencies AS f ON f.name = l.payment_frequency
