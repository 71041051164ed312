-- A flat tape repeats a loan's terms every month. Each is taken from the first row that gives it.
WITH placed AS (
    SELECT
        * EXCLUDE (month),
        coalesce(date_diff('month', DATE '1900-01-01', month), 9999) * 10000000000
        + source_line AS _place
    FROM flat_terms
    WHERE loan_id IS NOT NULL
),
firsts AS (
    SELECT
        loan_id,
        arg_min(
            COLUMNS(* EXCLUDE (loan_id, _place, source_file, source_line, problem_rule, problem)),
            _place
        ),
        -- The first row with a problem, or else the first row.
        arg_min(
            {'file': source_file, 'line': source_line, 'rule': problem_rule, 'text': problem},
            if(problem IS NULL, _place, _place - 100000000000000)
        ) AS _row,
        min(origination_date) < max(origination_date)
        OR min(term_months) < max(term_months)
        OR min(amount_financed) < max(amount_financed) AS terms_changed
    FROM placed
    GROUP BY loan_id
),
judged AS (
    SELECT
        *,
        CASE
            WHEN origination_date IS NULL THEN 'origination_date'
            WHEN term_months IS NULL THEN 'term_months'
            WHEN amount_financed IS NULL THEN 'amount_financed'
            WHEN apr IS NULL THEN 'apr'
        END AS _lacks
    FROM firsts
)
SELECT
    * EXCLUDE (_row, _lacks),
    _row.file AS source_file,
    _row.line AS source_line,
    coalesce(_row.rule, if(_lacks IS NULL, NULL, 'missing')) AS problem_rule,
    coalesce(_row.text, _lacks || ' has no value on any row of the loan') AS problem
FROM judged
