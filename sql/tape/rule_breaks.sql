SELECT "table", rule, source_file, source_line, loan_id, month, reason, true AS quarantined
FROM quarantine
UNION ALL
SELECT "table", rule, source_file, source_line, loan_id, month, reason, false
FROM quality_findings
ORDER BY ALL
