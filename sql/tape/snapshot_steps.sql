-- Each live row of a tape of snapshots, with the loan's next row. A loan that has none, while
-- others of its portfolio have, closed before their next snapshot.
WITH states AS (
    SELECT
        loan_id, month, balance, status, days_past_due, default_reason,
        coalesce(floor(instalments_overdue), days_past_due // 30, 0)::INTEGER AS arrears,
        CASE
            WHEN status = 'active' AND balance > 0 THEN least(arrears, $deepest)
            ELSE $deepest + list_position($statuses, if(status = 'active', 'settled', status))
        END AS state
    FROM observed
),
paired AS (
    SELECT *, lead(states) OVER (PARTITION BY loan_id ORDER BY month) AS next
    FROM states
    QUALIFY state <= $deepest + 1
),
termed AS (
    SELECT
        paired.*,
        l.portfolio,
        coalesce(l.balloon > 0, false) AS has_balloon,
        l.term_months - date_diff('month', l.origination_date, paired.month) AS to_maturity,
        first_principal(
            paired.balance::DOUBLE, l.apr / 12, greatest(to_maturity, 1),
            least(coalesce(l.balloon, 0), paired.balance)::DOUBLE
        ) AS principal
    FROM paired JOIN loans AS l ON l.loan_id = paired.loan_id
),
cut_offs AS (
    SELECT portfolio, month, quantile_disc(next.month, 0.5) FILTER (next.state <= $deepest + 1) AS following
    FROM termed
    GROUP BY ALL
    HAVING 3 * count(next.month) >= count(*)
),
cash AS (
    SELECT loan_id, date FROM cashflows WHERE kind <> 'cost'
)
SELECT
    row_number() OVER (ORDER BY t.loan_id, t.month) - 1 AS step,
    t.*,
    coalesce(t.next.month, c.following) AS end_month,
    date_diff('month', t.month, end_month) AS months,
    date_diff('month', t.month, cash.date) AS to_cash,
    (md5_number(t.loan_id || t.month) % 4294967296)::UBIGINT AS seed
FROM termed AS t
LEFT JOIN cut_offs AS c ON c.portfolio IS NOT DISTINCT FROM t.portfolio AND c.month = t.month
ASOF LEFT JOIN cash ON cash.loan_id = t.loan_id AND last_day(t.month) < cash.date
WHERE date_diff('month', t.month, coalesce(t.next.month, c.following)) <= $longest
