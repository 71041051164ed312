-- Rows of the loans table that cannot be used.
WITH copies AS (
    SELECT
        loan_id,
        source_file,
        source_line,
        hash(*COLUMNS(* EXCLUDE (source_file, source_line))) AS content
    FROM typed_loans
    WHERE
        problem IS NULL
        AND loan_id IN (SELECT loan_id FROM typed_loans GROUP BY loan_id HAVING count(*) > 1)
)
SELECT source_file, source_line, loan_id, problem_rule AS rule, problem AS reason
FROM typed_loans
WHERE problem IS NOT NULL
UNION ALL
SELECT
    source_file,
    source_line,
    loan_id,
    CASE
        WHEN count(DISTINCT content) OVER (PARTITION BY loan_id) > 1 THEN 'conflict'
        WHEN row_number() OVER (PARTITION BY loan_id ORDER BY source_file, source_line) > 1
            THEN 'duplicate'
    END AS rule,
    CASE
        WHEN rule = 'conflict' THEN 'another row gives this loan other terms'
        WHEN source_file = min(source_file) OVER (PARTITION BY loan_id) THEN 'repeats an earlier row'
        ELSE 'repeats a row of an earlier file'
    END
FROM copies
QUALIFY rule IS NOT NULL
