-- What a loan's terms and its history say about each other. A sample shows what most loans do.
SELECT
    coalesce(l.portfolio, '') AS portfolio,
    l.amount_financed::DOUBLE AS amount,
    l.apr,
    l.term_months::DOUBLE AS term,
    nullif(l.instalment, 0)::DOUBLE AS instalment,
    coalesce(l.balloon, 0)::DOUBLE AS balloon,
    l.deposit::DOUBLE AS deposit,
    l.asset_value::DOUBLE AS asset_value,
    date_diff('month', l.origination_date, s.first_month) AS first_age,
    if(s.starts_live, s.first_balance, NULL)::DOUBLE AS first_balance,
    date_diff('month', l.origination_date, s.last_active_month)::DOUBLE AS last_age,
    s.last_active_balance::DOUBLE AS last_balance,
    date_diff('month', l.origination_date, (SELECT max(last_month) FROM loan_spans)) AS final_age,
    s.first_payment::DOUBLE AS payment,
    s.first_arrears
FROM kept_loans AS l JOIN loan_spans AS s ON s.loan_id = l.loan_id
QUALIFY row_number() OVER (PARTITION BY l.portfolio ORDER BY hash(l.loan_id), l.loan_id) <= 5000
ORDER BY l.loan_id
