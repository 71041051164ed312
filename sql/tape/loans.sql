SELECT * EXCLUDE (source_file, source_line, problem_rule, problem, terms_changed)
FROM typed_loans
ANTI JOIN (
    SELECT source_file, source_line FROM quarantine WHERE "table" = 'loans'
) USING (source_file, source_line)
ORDER BY loan_id
