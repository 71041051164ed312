-- Each unbroken stay in default, from the month of default to the cure, if any.
WITH marked AS NOT MATERIALIZED (
    SELECT
        loan_id,
        month,
        status,
        instalments_overdue,
        days_past_due,
        status IN ('default', 'written_off')
            OR coalesce(instalments_overdue >= $default_instalments, false)
            OR coalesce(days_past_due >= $default_days, false) AS triggered
    FROM performance
),
history AS (
    SELECT
        m.loan_id,
        m.month,
        m.triggered,
        NOT m.triggered
            AND m.status = 'active'
            AND coalesce(m.instalments_overdue, m.days_past_due // 30, 0) = 0 AS clean,
        min(m.month) OVER (PARTITION BY m.loan_id) AS first_month
    FROM marked AS m
    LEFT JOIN closures AS c ON c.loan_id = m.loan_id
    WHERE m.loan_id IN (SELECT loan_id FROM marked WHERE triggered)
        AND (c.month IS NULL OR m.month <= c.month)
),
-- A frame of calendar months, so that a month missing from the tape is not a clean one.
probation AS (
    SELECT
        loan_id,
        month,
        first_month,
        triggered,
        count(*) FILTER (clean) OVER (
            PARTITION BY loan_id
            ORDER BY 12 * year(month) + month(month)
            RANGE BETWEEN $probation_months - 1 PRECEDING AND CURRENT ROW
        ) = $probation_months AS served
    FROM history
),
-- A loan is in default from a trigger until it has served a probation.
turns AS (
    SELECT loan_id, month, first_month, triggered
    FROM probation
    WHERE triggered OR served
    QUALIFY triggered <> lag(triggered, 1, false) OVER (PARTITION BY loan_id ORDER BY month)
),
spells AS (
    SELECT
        loan_id,
        month AS start_month,
        month = first_month AS at_entry,
        lead(month) OVER in_order AS cure_month,
        coalesce(
            date_diff('month', lag(month) OVER in_order, month) <= $redefault_months, false
        ) AS redefault
    FROM turns
    WINDOW in_order AS (PARTITION BY loan_id ORDER BY month)
    QUALIFY triggered
)
SELECT
    loan_id,
    (count(*) FILTER (NOT redefault) OVER (PARTITION BY loan_id ORDER BY start_month))::INTEGER
        AS default_number,
    start_month,
    cure_month,
    redefault,
    at_entry
FROM spells
ORDER BY loan_id, start_month
