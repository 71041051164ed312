-- Annex 5 has no status for a write-off. A default has been written off once its balance is gone,
-- or its recovery has ended, and it has not been paid in full.
WITH steps AS (
    SELECT
        *,
        status = 'default' OR coalesce(lag(status) OVER loan = 'default', false)
        OR coalesce(default_amount > 0, false) AS _defaulted,
        coalesce(allocated_loss > 0, recovered_to_date < 0.99 * default_amount) AS _short,
        coalesce(balance = 0, false) OR coalesce(ended < month + INTERVAL 1 MONTH, false) AS _over
    FROM deal_reports
    WINDOW loan AS (PARTITION BY loan_id ORDER BY month, source_file, source_line)
),
marked AS (
    SELECT
        *,
        bool_or(
            _defaulted AND CASE status
                WHEN 'default' THEN _over
                WHEN 'settled' THEN _short
                WHEN 'removed' THEN allocated_loss > 0
            END
        ) OVER (PARTITION BY loan_id ORDER BY month) AS _written_off
    FROM steps
)
SELECT
    * EXCLUDE (_defaulted, _short, _over, _written_off)
    REPLACE (if(_written_off AND status <> 'active', 'written_off', status) AS status)
FROM marked
