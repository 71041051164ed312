-- The book at each month's end, and that month's events.
SELECT
    month,
    count(*) FILTER (state = 'performing' AND balance > 0) AS performing_loans,
    coalesce(sum(balance) FILTER (state = 'performing' AND balance > 0), 0)::DECIMAL(18, 2)
        AS performing_balance,
    count(*) FILTER (state = 'default') AS defaulted_loans,
    coalesce(sum(balance) FILTER (state = 'default'), 0)::DECIMAL(18, 2) AS defaulted_balance,
    count(*) FILTER (state = 'performing' AND balance <= 0) AS owing_nothing,
    count(*) FILTER (at_risk) AS at_risk,
    count(*) FILTER (event = 'default') AS defaults,
    count(*) FILTER (event = 'redefault') AS redefaults,
    count(*) FILTER (event = 'cure') AS cures,
    count(*) FILTER (event = 'vt') AS vts,
    count(*) FILTER (event = 'settled') AS settled,
    count(*) FILTER (event = 'matured') AS matured,
    count(*) FILTER (event = 'removed') AS removed,
    count(*) FILTER (event = 'default' AND at_risk) / nullif(count(*) FILTER (at_risk), 0)
        AS default_rate,
    count(*) FILTER (event = 'vt' AND at_risk) / nullif(count(*) FILTER (at_risk), 0) AS vt_rate,
    count(*) FILTER (event IN ('default', 'vt', 'settled') AND NOT at_risk) AS events_not_at_risk,
    count(*) FILTER (months_on_tape = 0) AS entries,
    count(*) FILTER (months_on_tape = 0 AND late_entry) AS late_entries,
    count(*) FILTER (state = 'closed' AND opening_state IS DISTINCT FROM 'closed') AS closures,
    count(*) FILTER (gap > 0 AND opening_state <> 'closed') AS gaps,
    coalesce(sum(gap) FILTER (opening_state <> 'closed'), 0)::BIGINT AS months_missing
FROM loan_months
GROUP BY month
ORDER BY month
