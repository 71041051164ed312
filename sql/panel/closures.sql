-- The month in which each loan closed. Later rows of a closed loan change nothing.
-- On a tape that marks no settlements, a balance that ends at zero is one.
WITH by_loan AS (
    SELECT
        loan_id,
        min(month) FILTER (status IN ('vt', 'settled', 'written_off', 'removed')) AS marked_month,
        arg_min(status, month)
            FILTER (status IN ('vt', 'settled', 'written_off', 'removed')) AS marked_status,
        max(month) FILTER (balance > 0 OR status = 'default') AS last_owing,
        max(month) AS last_month
    FROM performance
    GROUP BY loan_id
)
SELECT
    loan_id,
    coalesce(marked_month, (last_owing + INTERVAL 1 MONTH)::DATE) AS month,
    coalesce(marked_status, 'settled') AS status,
    marked_month IS NULL AS inferred
FROM by_loan
WHERE marked_month IS NOT NULL
    OR (last_month > last_owing AND NOT EXISTS (SELECT 1 FROM by_loan WHERE marked_status = 'settled'))
ORDER BY loan_id
