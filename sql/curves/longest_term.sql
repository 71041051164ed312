-- The longest term, as it now stands, of the loans performing at the as-of month.
SELECT coalesce(max(age + months_left), 0) AS term_months
FROM loan_months
WHERE month = $as_of AND state = 'performing'
