-- Rows that are kept, though they break a rule.
WITH steps AS (
    SELECT
        source_file, source_line, loan_id, month, balance, usable_loans.amount_financed,
        instalments_overdue, days_past_due,
        date_diff('month', lag(month) OVER loan, month) AS months,
        lag(status) OVER loan IN ('active', 'default') AS was_live,
        lag(balance) OVER loan AS last_balance,
        lag(instalments_overdue) OVER loan AS last_overdue,
        lag(days_past_due) OVER loan AS last_days
    FROM typed_performance
    SEMI JOIN suspect_loans USING (loan_id)
    ANTI JOIN performance_faults USING (source_file, source_line)
    JOIN usable_loans USING (loan_id)
    WINDOW loan AS (PARTITION BY loan_id ORDER BY month)
),
vanished AS (
    SELECT loan_id, last_month AS month
    FROM loan_spans
    WHERE (SELECT shape <> 'snapshots' FROM tape_shape) AND ends_live AND last_month < (SELECT max(last_month) FROM loan_spans)
),
repeats AS (
    SELECT 'loans' AS "table", source_file, source_line, loan_id, reason FROM loan_faults
    UNION ALL
    SELECT 'performance', source_file, source_line, loan_id, reason FROM performance_faults
    UNION ALL
    SELECT 'cashflows', source_file, source_line, loan_id, reason FROM cashflow_faults
),
repeated AS (
    SELECT *, count(*) OVER (PARTITION BY "table", source_file) AS repeats
    FROM repeats
    WHERE reason = 'repeats an earlier row'
),
file_sizes AS (
    SELECT "table", source_file, count(*) AS "rows"
    FROM (
        SELECT 'loans' AS "table", source_file, problem FROM typed_loans
        UNION ALL
        SELECT 'performance', source_file, problem FROM typed_performance
        UNION ALL
        SELECT 'cashflows', source_file, problem FROM typed_cashflows
    )
    WHERE problem IS NULL AND source_file IN (SELECT source_file FROM repeated)
    GROUP BY ALL
),
findings ("table", source_file, source_line, loan_id, month, rule, reason) AS (
    SELECT
        'performance', source_file, source_line, loan_id, month, 'gap',
        concat('the row before is ', months, ' months earlier')
    FROM steps
    WHERE months > 1 AND was_live AND (SELECT shape <> 'snapshots' FROM tape_shape)
    UNION ALL
    SELECT
        'performance', source_file, source_line, loan_id, month, 'balance_jump',
        concat(
            'the balance is ', balance, ' after ', coalesce(last_balance, amount_financed),
            if(last_balance IS NULL, ' was financed', '')
        )
    FROM steps
    -- A rebuilt schedule meets the true balance only at the event.
    WHERE (SELECT shape <> 'loan_list' FROM tape_shape) AND coalesce(
        (balance - last_balance)::DOUBLE > $balance_jump * amount_financed::DOUBLE,
        balance > 2 * amount_financed
    )
    UNION ALL
    SELECT
        'performance', source_file, source_line, loan_id, month, 'arrears_jump',
        if(
            days_past_due - last_days > 31 * months + 1,
            concat('days past due go from ', last_days, ' to ', days_past_due),
            format('instalments overdue go from {:g} to {:g}', last_overdue, instalments_overdue)
        )
    FROM steps
    -- The margins are for fees within the arrears, and for reporting days that move.
    WHERE
        instalments_overdue - last_overdue > months + 0.5
        OR days_past_due - last_days > 31 * months + 4
    UNION ALL
    SELECT
        'performance', source_file, source_line, loan_id, month, 'vanished',
        concat('the last row of the loan has a balance of ', balance)
    FROM typed_performance
    SEMI JOIN vanished USING (loan_id, month)
    ANTI JOIN performance_faults USING (source_file, source_line)
    UNION ALL
    SELECT
        'loans', source_file, source_line, loan_id, NULL, 'terms_change',
        'later rows give other terms'
    FROM typed_loans SEMI JOIN loan_spans USING (loan_id)
    WHERE terms_changed
    UNION ALL
    SELECT
        'loans', source_file, source_line, loan_id, NULL, 'placeholder_date',
        concat('origination_date is ', origination_date)
    FROM typed_loans
    WHERE list_contains($placeholders, origination_date) OR year(origination_date) < 1950
    UNION ALL
    SELECT
        'performance', source_file, source_line, loan_id, month, 'credit_balance',
        concat('the balance is ', balance)
    FROM steps
    WHERE balance < 0
    UNION ALL
    SELECT "table", source_file, source_line, loan_id, NULL, 'file_repeats', reason
    FROM repeated JOIN file_sizes USING ("table", source_file)
    WHERE repeats > 1 AND 2 * repeats >= "rows"
    UNION ALL
    SELECT 'cashflows', source_file, source_line, loan_id, month, rule, reason
    FROM cashflow_faults
    WHERE rule = 'repeated_cashflow'
    UNION ALL
    SELECT
        'cashflows', source_file, source_line, loan_id, date_trunc('month', date)::DATE,
        'no_default', concat('a ', kind, ' of ', amount, ' on a loan with no default')
    FROM typed_cashflows JOIN loan_spans USING (loan_id)
    WHERE problem IS NULL AND NOT coalesce(loan_spans.troubled, false)
        -- Between snapshots, a loan can end unseen.
        AND NOT (ends_live AND date > last_month AND (SELECT shape = 'snapshots' FROM tape_shape))
    UNION ALL
    SELECT
        'cashflows', source_file, source_line, loan_id, date_trunc('month', date)::DATE,
        'reversed_signs', concat('a ', kind, ' of ', amount)
    FROM typed_cashflows
    WHERE amount < 0 AND kind IN (
        SELECT kind FROM typed_cashflows
        GROUP BY kind
        HAVING count(*) FILTER (amount < 0) > greatest(5, 0.75 * count(*))
    )
)
SELECT * FROM findings
ORDER BY ALL
