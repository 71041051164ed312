-- A closed loan may stay in later files, with or without its closing code.
SELECT
    * REPLACE (
        CASE
            WHEN status = 'active' AND balance = 0 THEN coalesce(
                last_value(if(status IN ('active', 'default'), NULL, status) IGNORE NULLS) OVER (
                    PARTITION BY loan_id ORDER BY month, source_file, source_line
                ),
                status
            )
            ELSE status
        END AS status
    )
FROM deal_reports
