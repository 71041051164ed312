-- Whether the tape has a row for every month, only snapshots, or one row for each loan.
-- Gaps are a habit if they are half of the steps between rows, or a tenth in more than one month.
WITH steps AS (
    SELECT
        month,
        date_diff('month', lag(month) OVER loan, month) AS months,
        lag(status IN ('active', 'default') AND balance > 0) OVER loan AS was_live
    FROM typed_performance
    SEMI JOIN suspect_loans USING (loan_id)
    ANTI JOIN (FROM performance_faults WHERE rule IN ('duplicate', 'conflict')) USING (source_file, source_line)
    WINDOW loan AS (PARTITION BY loan_id ORDER BY month)
),
gaps AS (
    SELECT count(*) AS gaps, count(DISTINCT month) AS gap_months FROM steps WHERE months > 1 AND was_live
),
every AS (
    SELECT coalesce(sum(live_rows - coalesce(ends_live, false)::INTEGER), 0)::BIGINT AS steps
    FROM loan_spans
)
SELECT
    CASE
        WHEN EXISTS (FROM typed_performance WHERE month_rebuilt) THEN 'loan_list'
        WHEN coalesce(
            $snapshots::BOOLEAN, gaps > 0 AND (2 * gaps >= steps OR (10 * gaps >= steps AND gap_months > 2))
        ) THEN 'snapshots'
        ELSE 'monthly'
    END AS shape,
    steps,
    gaps
FROM gaps, every
