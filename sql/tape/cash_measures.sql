-- Each loan's cash of one kind in one file, as a share of what was lent.
SELECT source_file, kind, (sum(c.amount) / any_value(l.amount_financed))::DOUBLE AS share
FROM kept_cashflows AS c JOIN usable_loans AS l ON l.loan_id = c.loan_id
GROUP BY source_file, kind, c.loan_id
HAVING share > 0
ORDER BY ALL
