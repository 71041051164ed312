-- The performing loans whose contracts are no longer the original ones.
SELECT k.change, count(*) AS loans, sum(m.balance) AS balance
FROM contract_changes AS k
JOIN loan_months AS m ON m.loan_id = k.loan_id AND m.month = k.month
WHERE k.month = $as_of AND m.month = $as_of AND m.state = 'performing'
GROUP BY k.change
ORDER BY k.change
