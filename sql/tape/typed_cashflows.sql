WITH later_loans AS (SELECT loan_id FROM later_rows EXCEPT SELECT loan_id FROM typed_performance)
SELECT * FROM parsed_cashflows ANTI JOIN later_loans USING (loan_id)
ORDER BY loan_id, date, kind, amount, source_file, source_line
