-- Cash flows by month, each with the default it belongs to, or the reason it belongs to none.
WITH numbered AS (
    SELECT
        row_number() OVER (ORDER BY loan_id, default_number) - 1 AS workout,
        loan_id,
        default_month,
        cure_month
    FROM defaults
),

flows AS (
    SELECT
        loan_id,
        date_trunc('month', date)::DATE AS month,
        kind,
        coalesce(collector = 'third_party', false) AS third_party,
        loan_id IN (SELECT loan_id FROM events WHERE event = 'vt' AND at_risk) AS after_vt,
        sum(amount) AS amount
    FROM cashflows
    GROUP BY 1, 2, 3, 4, 5
),

placed AS (
    SELECT
        flows.*,
        CASE
            WHEN flows.month <= coalesce(latest.cure_month, flows.month)
                AND latest.workout IS NOT NULL THEN latest.workout
            -- A vehicle can be sold before the default is booked. A payment then is an instalment.
            WHEN flows.kind <> 'payment'
                AND date_diff('month', flows.month, coming.default_month) <= $lookback_months
                THEN coming.workout
            -- Invoices arrive after the cure.
            WHEN flows.kind = 'cost' AND NOT flows.after_vt THEN latest.workout
        END AS workout
    FROM flows
    ASOF LEFT JOIN numbered AS latest
        ON flows.loan_id = latest.loan_id AND flows.month >= latest.default_month
    ASOF LEFT JOIN numbered AS coming
        ON flows.loan_id = coming.loan_id AND flows.month < coming.default_month
)

SELECT
    coalesce(placed.workout, -1) AS workout,
    coalesce(date_diff('month', numbered.default_month, placed.month), 0) AS months,
    placed.kind,
    placed.third_party,
    placed.after_vt AND placed.workout IS NULL AS after_vt,
    sum(placed.amount)::DOUBLE AS amount
FROM placed
LEFT JOIN numbered ON placed.workout = numbered.workout
GROUP BY 1, 2, 3, 4, 5
ORDER BY 1, 2, 3, 4, 5
