SELECT * EXCLUDE (source_file, source_line, problem_rule, problem)
FROM typed_cashflows
ANTI JOIN (
    SELECT source_file, source_line FROM quarantine WHERE "table" = 'cashflows'
) USING (source_file, source_line)
ORDER BY ALL
