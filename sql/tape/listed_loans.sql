-- A list with one row for each loan: the ages at which each loan defaulted and left the tape.
WITH aged AS (
    SELECT
        *,
        date_trunc('month', origination_date)::DATE AS first_month,
        date_diff('month', origination_date, $extract_month) AS extract_age,
        date_diff('month', origination_date, closed_date) AS closed_age,
        date_diff('month', origination_date, default_date) AS given_default_age,
        date_diff('month', origination_date, last_payment_date) AS last_paid_age,
        -- Where the column is there, a blank is a loan that never paid.
        coalesce(last_paid_age, if($has_last_payment, 0, NULL)) AS paid_age,
        extract_age - days_past_due // 30 + $months_to_default AS age_by_arrears,
        coalesce(balance, amount_financed - principal_repaid) AS owed,
        CASE
            WHEN status = 'default' AND closed_date NOT NULL THEN 'written_off'
            WHEN status NOT IN ('active', 'in_arrears', 'default') THEN status
            WHEN status IS NULL AND closed_date NOT NULL
                THEN if(default_date IS NULL, 'settled', 'written_off')
            WHEN coalesce(status, 'active') = 'active' AND owed <= 0 THEN 'settled'
        END AS closing_status
    FROM listed_rows
),
defaulted AS (
    SELECT
        *,
        CASE
            WHEN given_default_age NOT NULL THEN given_default_age
            WHEN status IN ('default', 'written_off') THEN coalesce(
                least(paid_age + $months_to_default, closed_age),
                if(days_past_due > 0, age_by_arrears, NULL)
            )
            WHEN closing_status NOT NULL THEN NULL
            WHEN age_by_arrears <= extract_age THEN age_by_arrears
            WHEN status = 'in_arrears' AND paid_age + $months_to_default <= extract_age
                THEN paid_age + $months_to_default
        END AS due_age,
        if(due_age IS NULL, NULL, greatest(least(due_age, extract_age), 0)) AS default_age,
        closing_status NOT NULL AND coalesce(closed_age, last_paid_age, default_age) IS NULL
            AS undated
    FROM aged
)
SELECT
    * REPLACE (
        coalesce(
            problem,
            CASE
                WHEN status IN ('default', 'written_off') AND default_age IS NULL
                    THEN 'a defaulted loan has no default_date, closed_date or last_payment_date'
                WHEN least(closed_age, given_default_age) < 0
                    THEN 'the loan ends before its origination_date'
                WHEN greatest(if(closing_status IS NULL, 0, closed_age), given_default_age)
                    > extract_age THEN 'the loan ends after the month of the extract'
            END
        ) AS problem
    ),
    greatest(
        least(
            CASE
                WHEN closing_status IS NULL THEN extract_age
                WHEN closing_status = 'written_off' THEN coalesce(closed_age, default_age)
                ELSE coalesce(closed_age, last_paid_age, term_months)
            END,
            extract_age
        ),
        default_age,
        0
    ) AS last_age,
    coalesce(
        if(default_balance > 0, default_balance, NULL),
        if(principal_repaid < amount_financed, amount_financed - principal_repaid, NULL),
        if(balance > 0, balance, NULL),
        listed_balance(
            amount_financed, apr, term_months, balloon,
            coalesce(least(paid_age, default_age - $months_to_default), last_age)
        )
    )::DECIMAL(18, 2) AS exposure
FROM defaulted
