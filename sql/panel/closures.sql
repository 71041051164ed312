-- When and how each loan closed. Later rows of a closed loan change nothing.
-- It closes at its first closing status, or sooner if its balance has gone for good.
WITH by_loan AS (
    SELECT
        p.loan_id,
        min(p.month) FILTER (p.status NOT IN ('active', 'default')) AS marked_month,
        arg_min(p.status, p.month) FILTER (p.status NOT IN ('active', 'default')) AS marked_status,
        coalesce(max(p.month) FILTER (owes(p.balance, l.amount_financed)), DATE '0001-01-01')
            AS last_large,
        -- A small balance may be the end of the last instalment, so it gets one month to be paid.
        least(
            (last_large + INTERVAL 1 MONTH)::DATE,
            coalesce(max(p.month) FILTER (owes(10 * p.balance, l.amount_financed)), last_large)
        ) AS last_owing,
        max(p.month) FILTER (p.status = 'default') AS last_default,
        max(p.month) AS last_month,
        max(p.month) FILTER (p.instalments_overdue >= 1 OR p.days_past_due >= 30) AS last_behind
    FROM performance AS p
    JOIN loans AS l ON l.loan_id = p.loan_id
    GROUP BY p.loan_id
),
last_rows AS (
    SELECT
        p.loan_id,
        p.month,
        p.balance,
        p.payment,
        coalesce(p.instalments_overdue, p.days_past_due // 30)::INTEGER AS arrears,
        p.status = 'default' OR coalesce(arrears >= $default_instalments, false) AS in_default,
        b.marked_status,
        coalesce(b.last_default > b.last_owing, false) AS left_in_default,
        least(
            b.marked_month,
            min(p.month) FILTER (p.month > b.last_owing) OVER (PARTITION BY p.loan_id)
        ) AS closing_month
    FROM performance AS p
    JOIN by_loan AS b ON b.loan_id = p.loan_id
    WHERE (b.marked_month IS NOT NULL OR b.last_month > b.last_owing)
        AND p.month >= least(b.marked_month, b.last_owing) - INTERVAL 1 MONTH
        AND p.month <= coalesce(b.marked_month, b.last_month) + INTERVAL 1 MONTH
),
ends AS (
    SELECT
        loan_id,
        closing_month AS month,
        marked_status,
        left_in_default,
        max(balance) FILTER (month = closing_month - INTERVAL 1 MONTH) AS owed,
        max(balance) FILTER (month = closing_month) AS left_over,
        sum(payment) FILTER (month >= closing_month) AS paid,
        coalesce(max(arrears) FILTER (month >= closing_month - INTERVAL 1 MONTH), 0) AS arrears,
        bool_or(in_default AND month <= closing_month) AS in_default
    FROM last_rows
    GROUP BY loan_id, closing_month, marked_status, left_in_default
),
-- The cash flows can date the same money a month earlier.
cash AS (
    SELECT
        e.loan_id,
        sum(c.amount) FILTER (c.date >= e.month) AS since,
        sum(c.amount) AS from_month_before,
        bool_or(c.kind = 'debt_sale') AS debt_sold
    FROM ends AS e
    JOIN cashflows AS c ON c.loan_id = e.loan_id AND c.date >= e.month - INTERVAL 1 MONTH
    WHERE c.kind <> 'cost'
    GROUP BY e.loan_id
),
-- What closed the loan, where a table shows it. An ordinary instalment tells nothing.
paid_off AS (
    SELECT
        e.*,
        e.arrears > 0 OR e.in_default AS troubled,
        contract_instalment(l.instalment, l.amount_financed, l.apr, l.term_months, l.balloon)
            AS instalment_due,
        greatest(
            if(troubled OR e.paid > 1.5 * instalment_due, e.paid, 0),
            if(c.from_month_before > 1.5 * instalment_due, c.from_month_before, 0),
            if(troubled, c.since, 0),
            if(e.left_over > 0 AND e.owed - e.left_over > 1.5 * instalment_due,
                e.owed - e.left_over, 0)
        ) AS received,
        if(received > 0 AND received < 0.99 * e.owed, e.owed - received, 0) AS unpaid,
        coalesce(e.marked_status, 'settled') = 'settled'
            OR (e.marked_status = 'removed' AND c.debt_sold IS TRUE) AS by_payment
    FROM ends AS e
    JOIN loans AS l ON l.loan_id = e.loan_id
    LEFT JOIN cash AS c ON c.loan_id = e.loan_id
),
-- If many good customers seem to settle for less, the balance holds interest that they are let
-- off, or the tape shows only their last instalment.
habits AS (
    SELECT
        greatest(count(*) FILTER (good) / 4, 10) AS many,
        count(*) FILTER (good AND unpaid > 0) > many AS rebates,
        count(*) FILTER (good AND paid > 0) > greatest(count(*) FILTER (good) * 0.9, 10)
            AS shows_money,
        count(*) FILTER (good AND paid > 0 AND received = 0) > many AS hides_payoffs,
        count(*) FILTER (coalesce(marked_status, 'settled') = 'settled') AS settlements,
        count(*) FILTER (marked_status = 'written_off') > 0 AS marks_write_offs
    FROM (SELECT *, by_payment AND NOT troubled AND owed > 2 * instalment_due AS good FROM paid_off)
),
judged AS (
    SELECT
        p.*,
        CASE
            WHEN NOT p.by_payment OR (h.rebates AND NOT p.in_default) THEN 0
            WHEN h.hides_payoffs AND p.received <= 1.5 * p.instalment_due THEN 0
            WHEN p.troubled OR p.unpaid > p.instalment_due THEN p.unpaid
            ELSE 0
        END AS forgiven,
        -- A defaulted balance that goes to zero with no money seen has not been repaid.
        p.received <= 0 AND (
            (p.by_payment AND p.in_default AND p.paid = 0 AND h.shows_money AND p.owed > 0)
            OR (
                p.marked_status IS NULL
                AND (p.left_in_default OR (p.in_default AND NOT h.marks_write_offs))
            )
        ) AS charged_off
    FROM paid_off AS p
    CROSS JOIN habits AS h
),
-- Some tapes have no row for the month in which a loan is repaid: it just stops being listed.
dropped AS (
    SELECT
        loan_id,
        (last_month + INTERVAL 1 MONTH)::DATE AS month,
        count(*) OVER () AS loans,
        count(*) OVER (PARTITION BY last_month) AS together
    FROM by_loan
    WHERE marked_month IS NULL
        AND last_month = last_owing
        AND last_month < $as_of
        AND last_month IS DISTINCT FROM greatest(last_behind, last_default)
)
SELECT
    loan_id,
    month,
    CASE
        WHEN forgiven > 0 OR charged_off THEN 'written_off'
        WHEN marked_status = 'removed' AND troubled AND $removed_in_arrears = 'repaid' THEN 'settled'
        ELSE coalesce(marked_status, 'settled')
    END AS status,
    marked_status IS NULL AS inferred,
    forgiven::DECIMAL(18, 2) AS forgiven,
    marked_status IS NOT DISTINCT FROM 'removed' AND troubled AND forgiven = 0 AS removed_in_arrears,
    false AS dropped
FROM judged
UNION ALL
SELECT loan_id, month, 'settled', true, 0::DECIMAL(18, 2), false, true
FROM dropped
CROSS JOIN habits
-- Many that go in one month are a sale, or a fault in the export.
WHERE $vanished = 'settled'
    OR ($vanished = 'infer' AND loans >= greatest(20, 4 * settlements) AND together <= loans / 2)
ORDER BY loan_id
