-- The performing loans' terms and subgroups.
SELECT p.loan_id, g.subgroup, p.balance, p.apr, p.term_months, p.age_months, p.balloon
FROM pool AS p
JOIN loan_subgroups AS g ON g.loan_id = p.loan_id
ORDER BY p.loan_id
