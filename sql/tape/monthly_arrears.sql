-- Instalments overdue as whole months. A quarterly payer's first missed instalment is one month.
WITH payers AS (
    SELECT loan_id, min(times) AS times
    FROM priced_loans JOIN frequencies ON frequencies.name = priced_loans.payment_frequency
    WHERE times <> 12
    GROUP BY loan_id
)
SELECT
    p.* REPLACE (
        CASE
            WHEN f.times > 12 THEN floor(p.instalments_overdue * 12 / f.times)
            WHEN f.times < 12 AND p.instalments_overdue > 1
                THEN floor(1 + (p.instalments_overdue - 1) * 12 / f.times)
            ELSE p.instalments_overdue
        END AS instalments_overdue
    )
FROM priced_performance AS p
LEFT JOIN payers AS f ON f.loan_id = p.loan_id
