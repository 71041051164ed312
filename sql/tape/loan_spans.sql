-- Each loan's history, from the rows that passed.
SELECT
    loan_id,
    min(month) AS first_month,
    max(month) AS last_month,
    arg_max(status, month) AS last_status,
    arg_min(balance, month) AS first_balance,
    min(month) FILTER (status IN ('active', 'default') AND balance > 0) = min(month) AS starts_live,
    max(month) FILTER (status IN ('active', 'default') AND balance > 0) = max(month) AS ends_live,
    count(*) FILTER (status IN ('active', 'default') AND balance > 0) AS live_rows,
    max(month) FILTER (status = 'active' AND balance > 0) AS last_active_month,
    arg_max(balance, month) FILTER (status = 'active' AND balance > 0) AS last_active_balance,
    arg_min(payment, month) FILTER (status = 'active' AND payment > 0) AS first_payment,
    if(
        min(month) FILTER (instalments_overdue = 0) = min(month),
        min(instalments_overdue) FILTER (instalments_overdue > 0),
        NULL
    ) AS first_arrears,
    bool_or(
        status IN ('default', 'vt', 'handed_back', 'written_off') OR instalments_overdue > 0 OR days_past_due > 0
    ) AS troubled
FROM typed_performance ANTI JOIN performance_faults USING (source_file, source_line)
GROUP BY loan_id
