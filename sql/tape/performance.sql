-- typed_performance is in order, so only the join, which loses that order, calls for a sort.
(
    SELECT * EXCLUDE (source_file, source_line, problem_rule, problem)
    FROM typed_performance
    WHERE NOT $any_quarantined
)
UNION ALL
(
    SELECT * EXCLUDE (source_file, source_line, problem_rule, problem)
    FROM typed_performance
    ANTI JOIN (
        SELECT source_file, source_line FROM quarantine WHERE "table" = 'performance'
    ) USING (source_file, source_line)
    WHERE $any_quarantined
    ORDER BY loan_id, month
)
