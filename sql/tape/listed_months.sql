-- Each listed loan's months. Up to its event a loan follows its schedule and has no arrears,
-- however it ended, so that no month tells of a later default.
WITH months AS (
    SELECT *, unnest(range(least(last_age, cut_age) + 1)) AS age FROM sound_loans
)
SELECT
    loan_id,
    (first_month + to_months(age::INTEGER))::DATE AS month,
    CASE
        WHEN age = last_age AND closing_status IN ('settled', 'removed') THEN 0
        WHEN age >= default_age OR (age = last_age AND closing_status NOT NULL) THEN exposure
        WHEN age = extract_age AND owed > 0 THEN owed
        ELSE listed_balance(amount_financed, apr, term_months, balloon, age)
    END::DECIMAL(18, 2) AS balance,
    CASE
        WHEN age = last_age AND closing_status NOT NULL THEN closing_status
        WHEN age >= default_age THEN 'default'
        ELSE 'active'
    END AS status,
    source_file,
    source_line
FROM months
