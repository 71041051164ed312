-- AUTL76 is cumulative, net of costs, and includes the sale of the vehicle in AUTL77.
WITH months AS (
    FROM deal_rows
    WHERE problem IS NULL
    QUALIFY row_number() OVER (PARTITION BY loan_id, month ORDER BY source_file, source_line) = 1
),
steps AS (
    SELECT
        *,
        recovered_to_date - coalesce(lag(recovered_to_date IGNORE NULLS) OVER loan, 0) AS net,
        coalesce(
            nullif(sale_price, 0) - coalesce(lag(nullif(sale_price, 0) IGNORE NULLS) OVER loan, 0),
            0
        ) AS sale,
        last_value(recovered_to_date IGNORE NULLS) OVER loan AS last_total,
        -- With no AUTL76, what was recovered is the default less the loss allocated at the end.
        if(
            recovered_to_date IS NULL
            AND status = 'written_off' AND lag(status) OVER loan IS DISTINCT FROM 'written_off',
            default_amount - allocated_loss - coalesce(last_total + sale, sale_price, 0),
            NULL
        ) AS implied,
        coalesce(implied, if(last_total IS NULL, 0, coalesce(net, 0) - sale)) AS rest
    FROM months
    WINDOW loan AS (PARTITION BY loan_id ORDER BY month)
),
amounts AS (
    SELECT
        loan_id,
        last_day(month) AS date,
        sale,
        greatest(rest, 0) AS payment,
        greatest(-rest, 0) AS cost,
        source_file,
        source_line
    FROM steps
)
SELECT loan_id, date, amount::DECIMAL(18, 2) AS amount, kind, source_file, source_line
FROM amounts UNPIVOT (amount FOR kind IN (sale, cost, payment))
WHERE amount <> 0
