SELECT series, month, value
FROM typed_macro
ANTI JOIN (
    SELECT source_file, source_line, series, month FROM quarantine WHERE "table" = 'macro'
) USING (source_file, source_line, series, month)
WHERE problem IS NULL
ORDER BY series, month
