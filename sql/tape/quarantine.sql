-- Every row that is set aside, with where it came from and why.
WITH macro_faults AS (
    SELECT
        source_file,
        source_line,
        series,
        month,
        CASE
            WHEN problem IS NOT NULL THEN problem_rule
            WHEN min(value) OVER copies < max(value) OVER copies THEN 'conflict'
            WHEN row_number() OVER (copies ORDER BY source_file, source_line) > 1 THEN 'duplicate'
        END AS rule,
        coalesce(problem, series || ' has another row for this month') AS reason
    FROM typed_macro
    WINDOW copies AS (PARTITION BY series, month)
    QUALIFY rule IS NOT NULL
),
faults ("table", source_file, source_line, loan_id, month, series, rule, reason) AS (
    SELECT 'loans', source_file, source_line, loan_id, NULL::DATE, NULL::VARCHAR, rule, reason
    FROM loan_faults
    UNION ALL
    SELECT
        'loans', source_file, source_line, loan_id, NULL, NULL, 'no_history',
        'the loan has no performance rows to use'
    FROM typed_loans
    ANTI JOIN loan_faults USING (source_file, source_line)
    ANTI JOIN loan_spans USING (loan_id)
    UNION ALL
    SELECT 'performance', source_file, source_line, loan_id, month, NULL, rule, reason
    FROM performance_faults
    UNION ALL
    SELECT 'cashflows', source_file, source_line, loan_id, month, NULL, rule, reason
    FROM cashflow_faults
    WHERE rule <> 'repeated_cashflow'
    UNION ALL
    SELECT 'macro', source_file, source_line, NULL, month, series, rule, reason
    FROM macro_faults
)
SELECT * FROM faults
ORDER BY ALL
