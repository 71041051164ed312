-- The named columns of the loans in a chunk of the pool, in the chunk's order.
SELECT COLUMNS(lambda name: list_contains($names, name))
FROM chunk
LEFT JOIN loans ON chunk._loan_id = loans.loan_id
ORDER BY chunk._place
