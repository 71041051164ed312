-- A list gives each loan's recoveries and costs as totals, so each is one cash flow.
WITH amounts AS (
    SELECT
        loan_id,
        greatest(
            least(
                coalesce(
                    date_diff('month', origination_date, recovery_date),
                    if(closing_status IS NULL, default_age, last_age) + months_to_recovery
                ),
                extract_age
            ),
            coalesce(default_age, last_age)
        ) AS age,
        last_day(first_month + to_months(age::INTEGER)) AS date,
        coalesce(
            recoveries,
            if(closing_status = 'written_off' AND net_loss < exposure, exposure - net_loss, NULL)
        ) AS received,
        if(closing_status IN ('vt', 'handed_back'), received, 0) AS sale,
        if(closing_status IN ('vt', 'handed_back'), 0, received) AS payment,
        abs(recovery_costs) AS cost,
        source_file,
        source_line
    FROM sound_loans
    WHERE
        age <= cut_age
        AND (closing_status IN ('vt', 'handed_back') OR (default_age NOT NULL AND closing_status IS DISTINCT FROM 'settled'))
)
SELECT loan_id, date, amount::DECIMAL(18, 2) AS amount, kind, source_file, source_line
FROM amounts UNPIVOT (amount FOR kind IN (sale, cost, payment))
WHERE amount <> 0
