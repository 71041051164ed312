-- A loan that joins the tape after the as-of month is not yet known, however old it is.
WITH later_loans AS (SELECT loan_id FROM later_rows EXCEPT SELECT loan_id FROM typed_performance)
SELECT * FROM parsed_loans ANTI JOIN later_loans USING (loan_id)
ORDER BY loan_id, source_file, source_line
