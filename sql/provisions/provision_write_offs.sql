-- Each loan written off, or recovered from after its write-off, since the earlier provision.
-- The amount written off is the last balance, less the cash that the balance does not yet show.
WITH cash AS (
    SELECT
        loan_id,
        date_trunc('month', date)::DATE AS month,
        sum(amount) AS received,
        coalesce(sum(amount) FILTER (kind = 'sale'), 0) AS sales,
        bool_or(kind = 'debt_sale') AS debt_sold
    FROM cashflows
    WHERE kind <> 'cost'
    GROUP BY 1, 2
),
endings AS (
    SELECT
        m.loan_id,
        m.month,
        coalesce(m.opening_balance, m.balance) AS owed,
        m.balance,
        coalesce(c.received, m.payment, 0) AS received
    FROM loan_months AS m
    LEFT JOIN cash AS c ON c.loan_id = m.loan_id AND c.month = m.month
    WHERE m.opening_state IS DISTINCT FROM 'closed'
        AND (m.state = 'closed' OR (m.state = 'default' AND m.balance <= 0))
        AND (m.status = 'written_off' OR m.state = 'default' OR c.debt_sold)
    QUALIFY row_number() OVER (PARTITION BY m.loan_id ORDER BY m.month) = 1
),
-- A vehicle may have been sold months before, with the balance left as it stood.
earlier AS (
    SELECT m.loan_id, max(m.balance) AS highest, coalesce(sum(c.sales), 0) AS sales
    FROM loan_months AS m
    JOIN endings AS e ON e.loan_id = m.loan_id AND m.month < e.month AND e.month > $since
    LEFT JOIN cash AS c ON c.loan_id = m.loan_id AND c.month = m.month
    WHERE m.state = 'default'
    GROUP BY m.loan_id
),
later AS (
    SELECT c.loan_id, sum(c.received) AS recovered
    FROM cash AS c
    JOIN endings AS e ON e.loan_id = c.loan_id AND c.month > e.month
    WHERE c.month > $since
    GROUP BY c.loan_id
),
netted AS (
    SELECT
        e.loan_id,
        e.month,
        least(e.owed - e.received, nullif(greatest(e.balance, 0), 0))
            - if(b.highest - e.owed < b.sales / 2, b.sales, 0) AS remaining,
        l.recovered
    FROM endings AS e
    LEFT JOIN earlier AS b ON b.loan_id = e.loan_id
    LEFT JOIN later AS l ON l.loan_id = e.loan_id
    WHERE e.month > $since OR l.recovered IS NOT NULL
)
SELECT
    loan_id,
    month,
    if(month > $since, greatest(remaining, 0), 0)::DECIMAL(18, 2) AS written_off,
    coalesce(recovered, 0)::DECIMAL(18, 2) AS recovered
FROM netted
ORDER BY loan_id
