-- Exposure and lag at each default, VT and hand-back. Every model takes its exposure from here.
WITH ends AS (
    SELECT loan_id, start_month AS month FROM default_spells
    UNION
    SELECT loan_id, month FROM closures WHERE status IN ('vt', 'handed_back')
),
-- A zero is the balance being taken off the book, not a repayment.
owing AS (
    SELECT
        p.loan_id,
        p.month,
        p.balance,
        lag(p.balance) OVER (PARTITION BY p.loan_id ORDER BY p.month) - p.balance AS fall,
        abs(
            (fall + (p.balance + fall) * l.apr / 12)
            / contract_instalment(l.instalment, l.amount_financed, l.apr, l.term_months, l.balloon)
            - 1
        ) < 0.05 AS by_instalment
    FROM performance AS p
    JOIN loans AS l ON l.loan_id = p.loan_id
    WHERE owes(p.balance, l.amount_financed) AND p.loan_id IN (SELECT loan_id FROM ends)
),
sales AS (
    SELECT loan_id, date_trunc('month', date)::DATE AS month, sum(amount) AS amount
    FROM cashflows
    WHERE kind = 'sale'
    GROUP BY 1, 2
    HAVING sum(amount) > 0
),
-- A sale is a recovery, so the exposure is before it, even if the balance is already net of it.
-- It may be posted net of costs, and the two tables can date it a month apart.
posted AS (
    SELECT
        e.loan_id,
        e.month AS event_month,
        arg_max(o.month, (o.fall, o.month)) AS month,
        least(max(o.fall), s.amount) AS amount
    FROM ends AS e
    JOIN sales AS s
        ON s.loan_id = e.loan_id AND date_diff('month', s.month, e.month) <= $lookback_months
    JOIN owing AS o
        ON o.loan_id = e.loan_id
        AND o.month <= e.month
        AND abs(date_diff('month', o.month, s.month)) <= 1
    WHERE o.fall >= 0.8 * s.amount AND (o.by_instalment IS NOT TRUE OR o.fall = s.amount)
    GROUP BY e.loan_id, e.month, s.month, s.amount
),
added AS (
    SELECT loan_id, event_month, month, sum(amount) AS amount FROM posted GROUP BY 1, 2, 3
)
SELECT
    e.loan_id,
    e.month,
    coalesce(
        arg_max(o.balance, o.month) + coalesce(sum(least(a.amount, o.fall)) FILTER (a.amount > 0), 0),
        any_value(l.amount_financed) FILTER (date_diff('month', l.origination_date, e.month) <= 1),
        0
    )::DECIMAL(18, 2) AS exposure,
    greatest(
        date_diff(
            'month',
            max(o.month) FILTER (coalesce(o.fall > coalesce(a.amount, 0), true)),
            e.month
        ) - 1,
        0
    )::INTEGER AS lag
FROM ends AS e
JOIN loans AS l ON l.loan_id = e.loan_id
LEFT JOIN owing AS o ON o.loan_id = e.loan_id AND o.month <= e.month
LEFT JOIN added AS a ON a.loan_id = e.loan_id AND a.event_month = e.month AND a.month = o.month
GROUP BY e.loan_id, e.month
ORDER BY e.loan_id, e.month
