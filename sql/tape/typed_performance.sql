SELECT * FROM parsed_performance
ORDER BY loan_id, month, source_file, source_line
