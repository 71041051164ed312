-- The book at each month's end, and that month's events.
-- One plain count over the panel is several times as fast as many filtered ones.
WITH kinds AS (
    SELECT
        month,
        state,
        event,
        at_risk,
        late_entry,
        balance > 0 AS owing,
        months_on_tape = 0 AS entering,
        opening_state = 'closed' AS was_closed,
        gap,
        count(*) AS loans,
        sum(balance) AS owed
    FROM loan_months
    GROUP BY ALL
)
SELECT
    month,
    sum(if(state = 'performing' AND owing, loans, 0))::BIGINT AS performing_loans,
    sum(if(state = 'performing' AND owing, owed, 0))::DECIMAL(18, 2) AS performing_balance,
    sum(if(state = 'default', loans, 0))::BIGINT AS defaulted_loans,
    sum(if(state = 'default', owed, 0))::DECIMAL(18, 2) AS defaulted_balance,
    sum(if(state = 'performing' AND NOT owing, loans, 0))::BIGINT AS owing_nothing,
    sum(if(k.at_risk, loans, 0))::BIGINT AS at_risk,
    sum(if(event = 'default', loans, 0))::BIGINT AS defaults,
    sum(if(event = 'redefault', loans, 0))::BIGINT AS redefaults,
    sum(if(event = 'cure', loans, 0))::BIGINT AS cures,
    sum(if(event = 'vt', loans, 0))::BIGINT AS vts,
    sum(if(event = 'settled', loans, 0))::BIGINT AS settled,
    sum(if(event = 'matured', loans, 0))::BIGINT AS matured,
    sum(if(event = 'removed', loans, 0))::BIGINT AS removed,
    sum(if(event = 'default' AND k.at_risk, loans, 0)) / sum(loans) FILTER (k.at_risk)
        AS default_rate,
    sum(if(event = 'vt' AND k.at_risk, loans, 0)) / sum(loans) FILTER (k.at_risk) AS vt_rate,
    sum(if(event IN ('default', 'vt', 'settled') AND NOT k.at_risk, loans, 0))::BIGINT
        AS events_not_at_risk,
    sum(if(entering, loans, 0))::BIGINT AS entries,
    sum(if(entering AND late_entry, loans, 0))::BIGINT AS late_entries,
    sum(if(state = 'closed' AND was_closed IS NOT TRUE, loans, 0))::BIGINT AS closures,
    sum(if(gap > 0 AND NOT was_closed, loans, 0))::BIGINT AS gaps,
    sum(if(NOT was_closed, gap * loans, 0))::BIGINT AS months_missing,
    sum(if(event = 'handed_back', loans, 0))::BIGINT AS hand_backs
FROM kinds AS k
GROUP BY month
ORDER BY month
