-- Cash flows by month, each with the one default or VT it belongs to, or -1 if there is none.
WITH flows AS (
    SELECT
        loan_id,
        date_trunc('month', date)::DATE AS month,
        kind,
        coalesce(collector = 'third_party', false) AS third_party,
        sum(amount) AS amount
    FROM cashflows
    GROUP BY 1, 2, 3, 4
),

numbered AS (
    SELECT workout, loan_id::VARCHAR AS loan_id, month::DATE AS month, cure_month::DATE AS cure_month, lag
    FROM cases
),

placed AS (
    SELECT
        flows.*,
        CASE
            WHEN flows.month <= coalesce(latest.cure_month, flows.month)
                AND latest.workout IS NOT NULL THEN latest.workout
            -- A vehicle can be sold before the event is booked. A payment then is an instalment.
            WHEN flows.kind <> 'payment'
                AND date_diff('month', flows.month, coming.month)
                    <= greatest($lookback_months, coming.lag)
                THEN coming.workout
            -- Invoices arrive after the cure.
            WHEN flows.kind = 'cost' THEN latest.workout
        END AS workout
    FROM flows
    ASOF LEFT JOIN numbered AS latest
        ON flows.loan_id = latest.loan_id AND flows.month >= latest.month
    ASOF LEFT JOIN numbered AS coming
        ON flows.loan_id = coming.loan_id AND flows.month < coming.month
)

SELECT
    coalesce(placed.workout, -1) AS workout,
    coalesce(date_diff('month', numbered.month, placed.month), 0) AS months,
    placed.kind,
    placed.third_party,
    sum(placed.amount)::DOUBLE AS amount
FROM placed
LEFT JOIN numbered ON placed.workout = numbered.workout
GROUP BY 1, 2, 3, 4
ORDER BY 1, 2, 3, 4
