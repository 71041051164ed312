-- The term and balloon as they stand, for the loan-months in which they are not the original ones.
-- The tape's own current term comes first. Otherwise they follow from balance, rate and instalment.
-- No row depends on a later one.
WITH terms AS NOT MATERIALIZED (
    SELECT
        p.loan_id,
        p.month,
        p.balance::DOUBLE AS balance,
        coalesce(p.instalments_overdue, p.days_past_due // 30) AS arrears,
        p.status = 'active' AND owes(p.balance, l.amount_financed) AS running,
        date_diff('month', l.origination_date, p.month) AS age,
        l.apr / 12 AS rate,
        l.amount_financed::DOUBLE AS financed,
        l.term_months AS first_term,
        coalesce(l.balloon, 0)::DOUBLE AS first_balloon,
        contract_instalment(l.instalment, l.amount_financed, l.apr, l.term_months, l.balloon)
            AS first_instalment,
        coalesce(
            p.current_term_months,
            date_diff('month', l.origination_date, coalesce(p.maturity_date, l.maturity_date))
        ) AS given,
        -- A first instalment can fall in the second month, which is no change of contract.
        if(given BETWEEN 1 AND $longest AND abs(given - l.term_months) > 1, given, NULL) AS stated
    FROM performance AS p
    JOIN loans AS l ON l.loan_id = p.loan_id
),
marked AS NOT MATERIALIZED (
    SELECT
        *,
        running AND (
            age > first_term
            OR balance - coalesce(arrears, 0) * first_instalment
                > balance_after(financed, rate, first_term, first_balloon, age - 1.5)
        ) AS behind_schedule
    FROM terms
),
stepped AS (
    SELECT
        *,
        coalesce(last_value(if(given IS NULL, NULL, coalesce(stated, first_term)) IGNORE NULLS)
            OVER so_far, first_term) AS term,
        lag(balance) OVER so_far IS NULL AS first_row,
        coalesce(balance < lag(balance) OVER so_far, false) AS fell,
        lag(balance) OVER so_far * (1 + rate) - balance AS paid,
        lag(balance, 2) OVER so_far * (1 + rate) - lag(balance) OVER so_far AS paid_before,
        coalesce(lag(age, 2) OVER so_far = age - 2 AND lag(balance, 2) OVER so_far > balance, false)
            AS unbroken
    FROM marked
    WHERE loan_id IN (SELECT loan_id FROM marked WHERE behind_schedule OR stated IS NOT NULL)
    WINDOW so_far AS (PARTITION BY loan_id ORDER BY month ROWS UNBOUNDED PRECEDING)
),
needs AS (
    SELECT
        *,
        coalesce(arrears, 0) = 0 AS up_to_date,
        balance - coalesce(arrears, 0) * first_instalment AS not_yet_due,
        -- A balance that has never fallen is paying interest alone.
        age >= 6 AND up_to_date AND abs(balance - financed) < financed / 1000 AS never_fell,
        CASE
            WHEN never_fell THEN balance * rate
            -- Two like payments in a row are the instalment as it now stands.
            WHEN up_to_date AND fell AND unbroken AND abs(paid - paid_before) < 0.02 * paid THEN paid
            ELSE first_instalment
        END AS instalment,
        -- A balloon is being paid off by instalments once the term is over and it is not overdue.
        if(
            up_to_date AND age > term AND balance <= first_balloon
                AND if(fell, balance < 0.98 * first_balloon, age >= term + $default_instalments),
            0,
            first_balloon
        ) AS balloon,
        ceil(instalments_needed(not_yet_due, rate, instalment, balloon) - 0.1) AS needed,
        -- Where the tape has no arrears, a balance that stands still may be overdue.
        running AND (
            (fell AND up_to_date)
            OR never_fell
            OR (needed >= 2 AND (arrears IS NOT NULL OR first_row))
        ) AS telling
    FROM stepped
),
implied AS (
    SELECT
        *,
        behind_schedule AND age + needed > term + 1 AS outruns,
        -- What the instalments cannot repay by a stated end, or by any likely one, is a balloon.
        (term <> first_term AND age < term) OR age + needed > least(term + 120, $longest) AS residual,
        CASE
            WHEN NOT outruns THEN term
            WHEN NOT residual THEN age + needed
            WHEN age < term + $default_instalments THEN term
            ELSE least(term + 12 * ((age - term) // 12 + 1), $longest)
        END AS own_term,
        CASE
            WHEN NOT outruns THEN first_balloon
            WHEN NOT residual THEN balloon
            ELSE least(
                not_yet_due - (instalment - not_yet_due * rate) * if(
                    rate = 0, own_term - age, (pow(1 + rate, own_term - age) - 1) / rate
                ),
                not_yet_due
            )
        END AS own_balloon
    FROM needs
),
-- Arrears blur the sums, so a month in arrears can lengthen the contract but not shorten it.
carried AS (
    SELECT
        loan_id,
        month,
        first_term,
        first_balloon,
        term,
        greatest(
            term,
            if(telling, own_term, NULL),
            coalesce(
                last_value(if(telling AND up_to_date, if(own_term > term, own_term, 0), NULL) IGNORE NULLS)
                    OVER so_far,
                last_value(if(telling AND outruns, own_term, NULL) IGNORE NULLS) OVER so_far
            )
        ) AS term_now,
        coalesce(
            last_value(if(telling AND up_to_date, own_balloon, NULL) IGNORE NULLS) OVER so_far,
            last_value(if(telling AND outruns, own_balloon, NULL) IGNORE NULLS) OVER so_far,
            first_balloon
        ) AS balloon_now
    FROM implied
    WINDOW so_far AS (PARTITION BY loan_id ORDER BY month ROWS UNBOUNDED PRECEDING)
)
SELECT
    loan_id,
    month,
    term_now::INTEGER AS term_months,
    greatest(balloon_now, 0)::DECIMAL(18, 2) AS balloon,
    CASE
        WHEN term_now > term THEN 'extended'
        WHEN balloon_now > first_balloon THEN 'residual'
        ELSE 'stated'
    END AS change
FROM carried
WHERE term_now <> first_term OR balloon_now <> first_balloon
ORDER BY loan_id, month
