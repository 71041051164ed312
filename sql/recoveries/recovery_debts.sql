-- Each debt as it enters collections, at write-off or at default.
WITH started AS (
    SELECT
        *,
        CASE WHEN $at_write_off THEN closed_month ELSE default_month END AS start_month
    FROM defaults
    WHERE closing_status = 'written_off' OR NOT $at_write_off
),

-- The row of a write-off often shows zero.
last_owed AS (
    SELECT
        started.loan_id,
        started.default_number,
        max(panel.month) AS month,
        arg_max(panel.balance, panel.month) AS balance
    FROM started
    INNER JOIN loan_months AS panel ON started.loan_id = panel.loan_id
    WHERE panel.month <= started.start_month AND panel.balance > 0
    GROUP BY ALL
),

received AS (
    SELECT
        started.loan_id,
        started.default_number,
        sum(cash.amount) FILTER (date_trunc('month', cash.date) > last_owed.month) AS since_owed,
        sum(cash.amount) FILTER (cash.kind = 'sale' AND cash.date >= started.default_month) AS sold
    FROM started
    INNER JOIN last_owed USING (loan_id, default_number)
    INNER JOIN cashflows AS cash ON started.loan_id = cash.loan_id
    WHERE date_trunc('month', cash.date) <= started.start_month AND cash.kind <> 'cost'
    GROUP BY ALL
),

sized AS (
    SELECT
        started.*,
        -- Some lenders take the vehicle's price off the balance before write-off, and some do not.
        least(
            coalesce(last_owed.balance, started.exposure) - coalesce(received.since_owed, 0),
            started.exposure - received.sold
        ) AS debt
    FROM started
    LEFT JOIN last_owed USING (loan_id, default_number)
    LEFT JOIN received USING (loan_id, default_number)
)

SELECT
    (row_number() OVER (ORDER BY sized.loan_id, sized.default_number) - 1)::INTEGER AS debt_id,
    sized.loan_id,
    sized.default_number,
    sized.default_month,
    sized.start_month,
    sized.exposure,
    sized.debt::DECIMAL(18, 2) AS debt,
    coalesce($discount_rate::DOUBLE, nominal_rate(loans.effective_rate), loans.apr) AS discount_rate,
    sized.at_entry AND NOT $at_write_off AS late_entry
FROM sized
INNER JOIN loans ON sized.loan_id = loans.loan_id
WHERE sized.debt >= 0.5
ORDER BY debt_id
