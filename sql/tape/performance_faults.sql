-- Rows of the performance table that cannot be used, each under the first rule that it breaks.
WITH suspects AS (
    SELECT
        loan_id, month, balance, status, source_file, source_line, problem_rule, problem,
        hash(*COLUMNS(* EXCLUDE (source_file, source_line))) AS content
    FROM typed_performance
    WHERE loan_id IS NULL OR loan_id IN (FROM suspect_loans)
),
alone AS (
    SELECT
        suspects.*,
        first_month,
        min(source_file) OVER copies AS first_file,
        max(source_file) OVER copies AS last_file,
        CASE
            WHEN problem IS NOT NULL THEN problem_rule
            WHEN loan_id NOT IN (SELECT loan_id FROM typed_loans WHERE loan_id IS NOT NULL)
                THEN 'orphan'
            WHEN min(content) OVER copies < max(content) OVER copies THEN 'conflict'
            WHEN row_number() OVER (copies ORDER BY source_file, source_line) > 1 THEN 'duplicate'
            WHEN month < first_month THEN 'before_origination'
            WHEN -balance > 0.1 * amount_financed THEN 'range'
        END AS own_rule
    FROM suspects LEFT JOIN usable_loans USING (loan_id)
    WINDOW copies AS (PARTITION BY loan_id, month, problem IS NULL)
),
in_sequence AS (
    SELECT
        *,
        -- A debt may still be in default after a termination or a write-off.
        min(month) FILTER (
            own_rule IS NULL AND status NOT IN ('active', 'default')
        ) OVER loan AS closed,
        min(month) FILTER (own_rule IS NULL AND status IN ('settled', 'removed')) OVER loan AS gone,
        max(month) FILTER (own_rule IS NULL AND balance > 0) OVER loan AS last_owing
    FROM alone
    WINDOW loan AS (PARTITION BY loan_id)
)
SELECT
    source_file,
    source_line,
    loan_id,
    month,
    CASE
        WHEN own_rule IS NOT NULL THEN own_rule
        WHEN balance > 0 AND month > if(status = 'active', closed, if(status = 'default', gone, NULL))
            THEN 'after_closure'
        WHEN balance < 0 AND status = 'active' AND month < last_owing THEN 'range'
        WHEN first_month IS NULL THEN 'loan_quarantined'
    END AS rule,
    CASE rule
        WHEN 'orphan' THEN 'the loan is not in the loans table'
        WHEN 'conflict' THEN concat(
            'a row for this loan and month in ', if(source_file = first_file, last_file, first_file),
            ' differs'
        )
        WHEN 'duplicate'
            THEN if(source_file = first_file, 'repeats an earlier row', 'repeats a row of an earlier file')
        WHEN 'before_origination' THEN 'the loan was made in ' || strftime(first_month, '%Y-%m')
        WHEN 'after_closure' THEN concat(
            status, ' with a balance of ', balance, ', but closed in ', strftime(closed, '%Y-%m')
        )
        WHEN 'loan_quarantined' THEN 'the loan is in quarantine'
        ELSE coalesce(problem, concat('balance ', balance, ' is below 0, and no small credit at closure'))
    END AS reason
FROM in_sequence
WHERE rule IS NOT NULL
