-- The rows that break each rule, with examples that differ in their reason where they can.
WITH broken AS (
    SELECT "table", rule, source_file, source_line, loan_id, month, reason FROM quarantine
    UNION ALL
    SELECT "table", rule, source_file, source_line, loan_id, month, reason FROM quality_findings
),
ranked AS (
    SELECT
        *,
        row_number() OVER (
            PARTITION BY "table", rule, split_part(reason, ' ', 1)
            ORDER BY source_file, source_line, reason
        ) AS turn
    FROM broken
)
SELECT
    "table",
    rule,
    count(*) AS failed,
    list(
        concat(
            source_file, ' line ', source_line, ', loan ' || left(loan_id, 60),
            ', ' || strftime(month, '%Y-%m'), ': ', reason
        ) ORDER BY turn, source_file, source_line, reason
    ) FILTER (turn <= $examples)[:$examples] AS examples
FROM ranked
GROUP BY ALL
ORDER BY "table", rule
