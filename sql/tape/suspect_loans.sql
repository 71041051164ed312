-- One pass that clears the loans whose rows are plainly in order, so that the rules, which must
-- sort, look only at the rest. It relies on typed_performance being stored by loan and month.
WITH steps AS (
    SELECT
        loan_id,
        month,
        balance,
        problem IS NOT NULL AS bad,
        loan_id = lag(loan_id) OVER () AS continues,
        balance - lag(balance) OVER () AS rise,
        (month - lag(month) OVER ()) NOT BETWEEN 28 AND 31
        OR (status IN ('active', 'default') AND lag(status) OVER () NOT IN ('active', 'default'))
        OR instalments_overdue - lag(instalments_overdue) OVER () > 1
        OR days_past_due - lag(days_past_due) OVER () > 31 AS irregular
    FROM typed_performance
)
SELECT DISTINCT loan_id
FROM steps LEFT JOIN usable_loans USING (loan_id)
WHERE
    bad
    OR first_month IS NULL
    OR month < first_month
    OR balance NOT BETWEEN 0 AND 2 * amount_financed
    OR (continues AND (irregular OR rise::DOUBLE > $balance_jump * amount_financed::DOUBLE))
