-- Each debt's months in collections. The month it enters is the first of its first non-paying spell.
WITH debts AS (
    SELECT
        recovery_debts.*,
        defaults.cure_month,
        defaults.closing_status,
        -- Cash flows follow a debt past write-off. Without them it is lost from view there.
        CASE
            WHEN defaults.closing_status = 'written_off' AND $follow THEN $as_of::DATE
            ELSE coalesce(defaults.cure_month, defaults.closed_month, defaults.last_month)
        END AS last_month
    FROM recovery_debts
    INNER JOIN defaults USING (loan_id, default_number)
),

calendar AS (
    SELECT
        *,
        unnest(range(date_diff('month', start_month, last_month) + 1))::INTEGER AS months_open
    FROM debts
),

cash AS (
    SELECT
        loan_id,
        date_trunc('month', date)::DATE AS month,
        sum(amount) FILTER (kind = 'payment') AS payment,
        sum(amount) FILTER (kind = 'sale') AS vehicle_sale,
        sum(amount) FILTER (kind = 'debt_sale') AS debt_sale,
        sum(amount) FILTER (kind = 'cost') AS cost,
        bool_or(collector = 'third_party') FILTER (kind <> 'sale') AS agency
    FROM cashflows
    WHERE loan_id IN (SELECT loan_id FROM debts)
    GROUP BY ALL
),

defaulted AS (
    SELECT
        *,
        max(arrears) OVER () AS top_bucket,
        -- A term that is inferred from an unpaid balance makes no further instalment fall due.
        min(months_left + age) OVER (PARTITION BY loan_id) - age AS instalments_left
    FROM loan_months
    WHERE opening_state = 'default' AND NOT $at_write_off
),

on_book AS (
    SELECT
        panel.loan_id,
        panel.month,
        CASE
            WHEN $source = 'recorded' THEN panel.payment
            WHEN panel.status IN ('written_off', 'removed', 'vt', 'handed_back') THEN 0
            WHEN $source = 'balances' THEN panel.opening_balance - panel.balance
            WHEN panel.status = 'settled' THEN panel.opening_balance
            -- A tape's top bucket means "this or more", so staying in it is not a payment.
            WHEN panel.arrears = panel.top_bucket THEN 0
            -- Instalments paid are those that fell due, less the rise in arrears.
            ELSE (
                panel.opening_arrears - panel.arrears
                + greatest(least(panel.gap + 1, panel.instalments_left + panel.gap + 1), 0)
            ) * contract_instalment(
                loans.instalment, loans.amount_financed, loans.apr, loans.term_months, loans.balloon
            )
        END::DECIMAL(18, 2) AS paid
    FROM defaulted AS panel
    INNER JOIN loans ON panel.loan_id = loans.loan_id
),

flows AS (
    SELECT
        dated.*,
        CASE
            WHEN months_open = 0 THEN 0
            -- The same money may be in both tables.
            WHEN on_book.paid > coalesce(cash.vehicle_sale, 0)
                THEN greatest(cash.payment, on_book.paid - coalesce(cash.vehicle_sale, 0))
            ELSE coalesce(cash.payment, 0)
        END AS received,
        CASE WHEN months_open > 0 THEN coalesce(cash.vehicle_sale, 0) ELSE 0 END AS vehicle_sale,
        coalesce(cash.debt_sale, 0) AS debt_sale,
        coalesce(cash.cost, 0) AS cost,
        cash.agency AS named_agency
    FROM (SELECT *, (start_month + to_months(months_open))::DATE AS month FROM calendar) AS dated
    LEFT JOIN cash USING (loan_id, month)
    LEFT JOIN on_book USING (loan_id, month)
),

owed AS (
    SELECT
        *,
        debt - sum(received + vehicle_sale) OVER so_far AS owed,
        coalesce(last_value(named_agency IGNORE NULLS) OVER so_far, false) AS agency
    FROM flows
    WINDOW so_far AS (PARTITION BY debt_id ORDER BY months_open ROWS UNBOUNDED PRECEDING)
),

-- A debt that is cleared by a payment which later bounces stays open.
ends AS (
    SELECT
        debt_id,
        least(
            max(months_open) FILTER (owed >= 0.5) + 1,
            min(months_open) FILTER (debt_sale > 0)
        ) AS last_open
    FROM owed
    GROUP BY debt_id
),

capped AS (
    SELECT
        owed.*,
        greatest(owed + received, 0) AS due,
        CASE WHEN month = cure_month THEN due ELSE least(received, due) END AS payment,
        payment > 0 AS paying,
        CASE
            WHEN debt_sale > 0 AND months_open = last_open THEN 'sold'
            WHEN month = cure_month THEN 'cured'
            WHEN owed < 0.5 AND months_open = last_open THEN 'paid_off'
            WHEN month < last_month THEN NULL
            WHEN closing_status = 'written_off' AND NOT $follow THEN 'written_off'
            WHEN month < $as_of::DATE OR closing_status <> 'written_off' THEN 'left'
        END AS exit,
        paying <> coalesce(lag(paying) OVER so_far, true) AS begins
    FROM owed
    INNER JOIN ends USING (debt_id)
    WHERE months_open <= last_open
    WINDOW so_far AS (PARTITION BY debt_id ORDER BY months_open)
)

SELECT
    debt_id,
    loan_id,
    default_number,
    month,
    months_open,
    paying,
    ((count(*) FILTER (begins) OVER so_far + 1) // 2)::INTEGER AS spell_number,
    months_open + 1 - max(months_open) FILTER (begins) OVER so_far AS duration,
    payment::DECIMAL(18, 2) AS payment,
    greatest(received - payment, 0)::DECIMAL(18, 2) AS excess,
    cost::DECIMAL(18, 2) AS cost,
    debt_sale::DECIMAL(18, 2) AS debt_sale,
    (due - payment)::DECIMAL(18, 2) AS balance,
    agency,
    exit
FROM capped
WINDOW so_far AS (PARTITION BY debt_id ORDER BY months_open ROWS UNBOUNDED PRECEDING)
ORDER BY debt_id, months_open
