-- A loan's last row is filled in when the property is sold, which may be years later.
WITH amounts AS (
    SELECT
        loan_id,
        last_day(greatest(disposed, month)) AS date,
        proceeds AS sale,
        other_proceeds AS payment,
        costs AS cost,
        source_file,
        source_line
    FROM deal_rows
    WHERE problem IS NULL AND status = 'written_off' AND date <= last_day(getvariable('as_of'))
    QUALIFY row_number() OVER (PARTITION BY loan_id ORDER BY month DESC, source_file, source_line) = 1
)
SELECT loan_id, date, amount::DECIMAL(18, 2) AS amount, kind, source_file, source_line
FROM amounts UNPIVOT (amount FOR kind IN (sale, cost, payment))
WHERE amount <> 0
