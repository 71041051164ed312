-- Cash flows that cannot be used. A customer may pay the same sum twice in a day, so a row is a
-- duplicate only if an earlier file has it too, as when exports overlap.
WITH hashed AS (
    SELECT
        loan_id, date, source_file, source_line, problem_rule, problem,
        loan_id IN (SELECT loan_id FROM typed_loans WHERE loan_id IS NOT NULL) AS known,
        loan_id IN (SELECT loan_id FROM loan_spans) AS usable,
        hash(*COLUMNS(* EXCLUDE (source_file, source_line))) AS content
    FROM typed_cashflows
),
numbered AS (
    SELECT *, row_number() OVER (PARTITION BY content, source_file ORDER BY source_line) AS copy
    FROM hashed
)
SELECT
    source_file,
    source_line,
    loan_id,
    date_trunc('month', date)::DATE AS month,
    CASE
        WHEN problem IS NOT NULL THEN problem_rule
        WHEN NOT known THEN 'orphan'
        WHEN source_file > min(source_file) OVER (PARTITION BY content, copy) THEN 'duplicate'
        WHEN date < first_month THEN 'before_origination'
        WHEN NOT usable THEN 'loan_quarantined'
        WHEN copy > 1 THEN 'repeated_cashflow'
    END AS rule,
    CASE rule
        WHEN 'orphan' THEN 'the loan is not in the loans table'
        WHEN 'duplicate' THEN 'repeats a row of an earlier file'
        WHEN 'before_origination' THEN 'the loan was made in ' || strftime(first_month, '%Y-%m')
        WHEN 'loan_quarantined' THEN 'the loan is in quarantine'
        WHEN 'repeated_cashflow' THEN 'repeats an earlier row'
        ELSE problem
    END AS reason
FROM numbered LEFT JOIN usable_loans USING (loan_id)
QUALIFY rule IS NOT NULL
