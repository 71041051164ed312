-- The shares of the open balance that are behind and in default, at each recent month's end.
SELECT
    month,
    sum(balance) AS balance,
    if(count(arrears) > 0, coalesce(sum(balance) FILTER (state = 'performing' AND arrears > 0), 0), NULL)::DOUBLE
        / sum(balance)::DOUBLE AS share_in_arrears,
    coalesce(sum(balance) FILTER (state = 'default'), 0)::DOUBLE
        / sum(balance)::DOUBLE AS share_in_default
FROM loan_months
WHERE month >= $since AND state <> 'closed' AND balance > 0
GROUP BY month
ORDER BY month
