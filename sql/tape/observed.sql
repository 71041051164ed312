-- The rows of the performance table that passed the gate. A closed loan's credit is no balance.
SELECT
    * EXCLUDE (source_file, source_line, problem_rule, problem)
    REPLACE (greatest(balance, 0)::DECIMAL(18, 2) AS balance)
FROM typed_performance
ANTI JOIN (
    SELECT source_file, source_line FROM quarantine WHERE "table" = 'performance'
) USING (source_file, source_line)
