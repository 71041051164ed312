-- Each default, in the order in which the other workout queries number them.
SELECT
    defaults.loan_id,
    defaults.default_number,
    defaults.default_month,
    defaults.age,
    defaults.default_reason,
    defaults.at_entry,
    defaults.closing_status,
    defaults.exposure::DOUBLE AS exposure,
    defaults.balance::DOUBLE AS balance,
    coalesce(nominal_rate(loans.effective_rate), loans.apr)::DOUBLE AS rate,
    date_diff('month', defaults.default_month, $as_of) AS to_as_of,
    date_diff('month', defaults.default_month, defaults.cure_month) AS to_cure,
    date_diff('month', defaults.default_month, defaults.closed_month) AS to_close,
    date_diff('month', defaults.default_month, defaults.last_month) AS to_last_row
FROM defaults
INNER JOIN loans ON defaults.loan_id = loans.loan_id
ORDER BY defaults.loan_id, defaults.default_number
