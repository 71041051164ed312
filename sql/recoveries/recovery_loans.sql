-- The loans that left a debt to collect.
SELECT * FROM loans WHERE loan_id IN (SELECT loan_id FROM recovery_debts) ORDER BY loan_id
