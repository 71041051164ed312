-- The months between snapshots, from the state that was drawn for each.
WITH drawn AS (
    SELECT
        s.* EXCLUDE (state),
        d.ahead,
        d.state,
        d.state > $deepest + 1 AS closed,
        -- Arrears past the deepest state, or of a default, rise month by month to where they end.
        CASE
            WHEN d.state < $deepest THEN d.state
            WHEN d.state = $deepest THEN greatest(
                d.state, if(s.next.arrears >= d.state, s.next.arrears - s.months + d.ahead, s.arrears)
            )
            ELSE coalesce(greatest(s.next.arrears - s.months + d.ahead, least(s.arrears, s.next.arrears)), 0)
        END AS overdue,
        if(d.state < $bad, greatest(d.ahead - overdue + s.arrears, 0), 0) AS paid
    FROM snapshot_states AS d JOIN snapshot_steps AS s ON s.step = d.step
),
paying AS (
    SELECT
        *,
        max(paid) OVER (PARTITION BY step ORDER BY ahead) AS paid_so_far,
        greatest(months - next.arrears + arrears, paid_so_far) AS paid_in_all
    FROM drawn
)
SELECT
    o.* REPLACE (
        (p.month + to_months(p.ahead))::DATE AS month,
        CASE
            WHEN p.closed AND p.next.month NOT NULL THEN p.next.balance
            WHEN p.closed AND $statuses[p.state - $deepest] IN ('settled', 'removed') THEN 0
            WHEN p.next.state < $bad AND p.paid_in_all > 0
                THEN p.balance + (p.next.balance - p.balance)::DOUBLE * p.paid_so_far / p.paid_in_all
            -- The next balance may be net of a sale, so it is only a floor.
            ELSE greatest(p.balance - p.paid_so_far * p.principal, least(coalesce(p.next.balance, 0), p.balance), 0.01)
        END::DECIMAL(18, 2) AS balance,
        CASE
            WHEN p.state <= $deepest THEN 'active'
            WHEN p.closed AND p.next.month NOT NULL THEN p.next.status
            ELSE $statuses[p.state - $deepest]
        END AS status,
        if(o.instalments_overdue IS NULL, NULL, p.overdue)::DOUBLE AS instalments_overdue,
        CASE WHEN o.days_past_due NOT NULL
            THEN 30 * p.overdue + if(p.overdue > 0, coalesce(p.next.days_past_due % 30, 0), 0)
        END::INTEGER AS days_past_due,
        NULL::DECIMAL(18, 2) AS payment,
        if(p.state >= $bad, coalesce(p.next.default_reason, p.default_reason), NULL) AS default_reason,
        true AS month_rebuilt
    )
FROM paying AS p JOIN observed AS o ON o.loan_id = p.loan_id AND o.month = p.month
