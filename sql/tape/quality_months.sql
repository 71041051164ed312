-- The book month by month. New business is shown apart, since growth is no fault.
WITH totals AS (
    SELECT
        month,
        count(*) AS loans,
        count(*) FILTER (status IN ('active', 'default') AND balance > 0) AS live_loans,
        sum(balance) FILTER (status IN ('active', 'default')) AS live_balance
    FROM typed_performance ANTI JOIN performance_faults USING (source_file, source_line)
    GROUP BY month
),
new_business AS (
    SELECT spans.first_month AS month, count(*) AS new_loans, sum(first_balance) AS new_balance
    FROM loan_spans AS spans JOIN usable_loans AS terms USING (loan_id)
    WHERE
        starts_live
        AND date_diff('month', terms.first_month, spans.first_month)
            <= (SELECT if(shape = 'snapshots', 12, 2) FROM tape_shape)
    GROUP BY ALL
),
last_seen AS (
    SELECT last_month AS month, count(*) AS leaving FROM loan_spans WHERE ends_live GROUP BY ALL
)
SELECT
    month,
    loans,
    live_loans,
    coalesce(live_balance, 0)::DECIMAL(18, 2) AS live_balance,
    coalesce(new_loans, 0) AS new_loans,
    coalesce(new_balance, 0)::DECIMAL(18, 2) AS new_balance,
    coalesce(lag(leaving) OVER (ORDER BY month), 0) AS vanished
FROM totals LEFT JOIN new_business USING (month) LEFT JOIN last_seen USING (month)
ORDER BY month
