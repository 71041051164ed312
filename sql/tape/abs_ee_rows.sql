-- A closed loan may stay in later files, with or without its closing code. An overpaid one may
-- show its credit before it has a code.
SELECT
    * REPLACE (
        CASE
            WHEN status = 'active' AND coalesce(balance, 0) <= 0 THEN coalesce(
                last_value(if(status IN ('active', 'default'), NULL, status) IGNORE NULLS) OVER (
                    PARTITION BY loan_id ORDER BY month, source_file, source_line
                ),
                status
            )
            ELSE status
        END AS status,
        if(balance < 0, 0, balance)::DECIMAL(18, 2) AS balance
    )
FROM deal_reports
