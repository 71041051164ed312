-- typed_performance is in order, so only a join or added months, which lose it, call for a sort.
-- A closed loan's credit is owed to the customer, and is no balance.
(
    SELECT
        * EXCLUDE (source_file, source_line, problem_rule, problem)
        REPLACE (greatest(balance, 0)::DECIMAL(18, 2) AS balance)
    FROM typed_performance
    WHERE NOT $changed
)
UNION ALL
(
    SELECT * FROM (
        SELECT
            * EXCLUDE (source_file, source_line, problem_rule, problem)
            REPLACE (greatest(balance, 0)::DECIMAL(18, 2) AS balance)
        FROM typed_performance
        ANTI JOIN (
            SELECT source_file, source_line FROM quarantine WHERE "table" = 'performance'
        ) USING (source_file, source_line)
        UNION ALL
        SELECT * FROM rebuilt_months
    )
    WHERE $changed
    ORDER BY loan_id, month
)
