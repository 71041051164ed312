-- The tape's own control totals, by month and portfolio. A closed loan is off the ledger.
WITH owed AS (
    SELECT
        month,
        portfolio,
        sum(balance) FILTER (status IN ('active', 'default')) AS balance,
        count(*) FILTER (status IN ('active', 'default') AND balance > 0) AS loans
    FROM performance JOIN loans USING (loan_id)
    GROUP BY month, portfolio
),
amounts AS (
    SELECT month, portfolio, true AS on_tape, balance, loans, 0 AS advances, 0 AS recoveries
    FROM owed
    UNION ALL
    SELECT date_trunc('month', origination_date)::DATE, portfolio, false, 0, 0, amount_financed, 0
    FROM loans
    UNION ALL
    SELECT date_trunc('month', date)::DATE, portfolio, false, 0, 0, 0, amount
    FROM cashflows JOIN loans USING (loan_id)
    WHERE kind <> 'cost'
)
SELECT
    month,
    portfolio,
    bool_or(on_tape) AS on_tape,
    coalesce(sum(balance), 0) AS balance,
    sum(loans) AS loans,
    sum(advances) AS advances,
    sum(recoveries) AS recoveries
FROM amounts
GROUP BY month, portfolio
ORDER BY month, portfolio
