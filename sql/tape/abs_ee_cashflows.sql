-- EX-102 gives each month's recoveries and repossession proceeds, and either can be negative.
WITH months AS (
    FROM deal_rows
    WHERE problem IS NULL
    QUALIFY row_number() OVER (PARTITION BY loan_id, month ORDER BY source_file, source_line) = 1
),
amounts AS (
    SELECT
        loan_id,
        last_day(month) AS date,
        greatest(proceeds, 0) AS sale,
        greatest(-proceeds, 0) AS cost,
        coalesce(recovered, 0)
        - if($proceeds_in_recoveries, coalesce(proceeds, 0), 0)
        + if($reversals_are_recoveries AND status = 'written_off', greatest(-charged_off, 0), 0)
            AS payment,
        source_file,
        source_line
    FROM months
)
SELECT loan_id, date, amount::DECIMAL(18, 2) AS amount, kind, source_file, source_line
FROM amounts UNPIVOT (amount FOR kind IN (sale, cost, payment))
WHERE amount <> 0
