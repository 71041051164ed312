-- Each run of paying or non-paying months, and how it ended. An unfinished spell is censored.
WITH runs AS (
    SELECT
        debt_id,
        loan_id,
        default_number,
        spell_number,
        paying,
        min(month) AS first_month,
        max(duration) AS months,
        sum(payment)::DECIMAL(18, 2) AS paid,
        max(exit) AS exit
    FROM recovery_months
    GROUP BY ALL
)

SELECT
    debt_id,
    loan_id,
    default_number,
    spell_number,
    paying,
    first_month,
    months,
    paid,
    CASE
        WHEN first_month = max(first_month) OVER (PARTITION BY debt_id)
            THEN coalesce(nullif(exit, 'left'), 'censored')
        WHEN paying THEN 'stopped'
        ELSE 'started'
    END AS outcome
FROM runs
ORDER BY debt_id, first_month
