SELECT loan_id, date_trunc('month', origination_date)::DATE AS first_month, amount_financed
FROM typed_loans ANTI JOIN loan_faults USING (source_file, source_line)
