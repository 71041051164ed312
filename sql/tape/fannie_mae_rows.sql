-- A loan's first balances are withheld, and follow its schedule here. Its last row still shows
-- the balance that was repaid or removed.
WITH terms AS (
    SELECT DISTINCT ON (loan_id) loan_id, origination_date, term_months, amount_financed, apr
    FROM read_loans
    WHERE problem IS NULL
    ORDER BY ALL
)
SELECT
    r.* REPLACE (
        CASE
            WHEN r.status IN ('settled', 'removed') THEN 0
            WHEN r.status <> 'active' OR r.balance > 0 THEN r.balance
            WHEN date_diff('month', t.origination_date, r.month) <= 24 THEN balance_after(
                t.amount_financed::DOUBLE, t.apr / 12, t.term_months, 0,
                greatest(date_diff('month', t.origination_date, r.month) - 1, 0)
            )
        END::DECIMAL(18, 2) AS balance
    )
FROM deal_reports AS r
LEFT JOIN terms AS t ON t.loan_id = r.loan_id
