-- Each unbroken stay in default, from the month of default to the cure, if any.
WITH restructurings AS (
    SELECT loan_id, month
    FROM performance
    WHERE loan_id IN (SELECT loan_id FROM performance WHERE forborne)
    QUALIFY forborne AND lag(forborne) OVER (PARTITION BY loan_id ORDER BY month) IS NOT TRUE
),
marked AS NOT MATERIALIZED (
    SELECT
        p.loan_id,
        p.month,
        p.status,
        p.instalments_overdue,
        p.days_past_due,
        p.forborne IS TRUE AS forborne,
        r.month IS NOT NULL AS restructured,
        p.status = 'default'
            OR coalesce(p.instalments_overdue >= $default_instalments, false)
            OR coalesce(p.days_past_due >= $default_days, false)
            OR ($on_restructuring AND r.month IS NOT NULL)
            OR ($on_litigation AND p.in_litigation IS TRUE)
            OR coalesce(
                p.month = c.month AND (
                    c.status = 'written_off'
                    OR (c.removed_in_arrears AND $removed_in_arrears = 'default')
                ),
                false
            ) AS triggered
    FROM performance AS p
    LEFT JOIN closures AS c ON c.loan_id = p.loan_id
    LEFT JOIN restructurings AS r ON r.loan_id = p.loan_id AND r.month = p.month
    WHERE c.month IS NULL OR p.month <= c.month
),
history AS (
    SELECT
        loan_id,
        month,
        triggered,
        forborne,
        restructured,
        NOT triggered
            AND status = 'active'
            AND coalesce(instalments_overdue, days_past_due // 30, 0) = 0 AS clean,
        min(month) OVER (PARTITION BY loan_id) AS first_month
    FROM marked
    WHERE loan_id IN (SELECT loan_id FROM marked WHERE triggered)
),
-- Frames of calendar months, so that a month missing from the tape is not a clean one.
probation AS (
    SELECT
        loan_id,
        month,
        first_month,
        triggered,
        count(*) FILTER (clean) OVER usual = $probation_months
            AND NOT (bool_or(forborne) OVER longer AND bool_or(triggered OR restructured) OVER longer)
            AS served
    FROM history
    WINDOW
        usual AS (
            PARTITION BY loan_id ORDER BY 12 * year(month) + month(month)
            RANGE BETWEEN $probation_months - 1 PRECEDING AND CURRENT ROW
        ),
        longer AS (
            PARTITION BY loan_id ORDER BY 12 * year(month) + month(month)
            RANGE BETWEEN $forborne_probation_months - 1 PRECEDING AND CURRENT ROW
        )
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
