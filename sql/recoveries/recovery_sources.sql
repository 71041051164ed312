-- What the tape records of payments after default.
WITH in_default AS (
    SELECT payment, opening_balance - balance AS fall, opening_arrears - arrears AS cleared, arrears
    FROM loan_months
    WHERE opening_state = 'default' AND status NOT IN ('written_off', 'removed', 'vt', 'handed_back')
)

SELECT
    (SELECT count(*) FROM cashflows WHERE kind = 'payment') AS cash_payments,
    (
        SELECT count(*) FROM cashflows
        WHERE kind = 'sale' AND loan_id IN (SELECT loan_id FROM defaults)
    ) AS vehicle_sales,
    count(*) FILTER (payment > 0) AS recorded_payments,
    count(*) FILTER (fall > 0) AS balance_falls,
    count(*) FILTER (cleared > 0) AS arrears_falls,
    count(*) FILTER (cleared > 0 AND fall > 0) AS both_fall,
    count(arrears) AS arrears_rows
FROM in_default
