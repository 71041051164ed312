SELECT * EXCLUDE (source_file, source_line, problem_rule, problem)
FROM typed_performance
ANTI JOIN (
    SELECT source_file, source_line FROM quarantine WHERE "table" = 'performance'
) USING (source_file, source_line)
ORDER BY loan_id, month
