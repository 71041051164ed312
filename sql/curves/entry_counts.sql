-- Defaults by age, with the first counted months after a late entry apart from all others.
SELECT
    age,
    late_entry AND months_on_tape <= $skip_months + $early_months AS early,
    count(*) AS at_risk,
    count(*) FILTER (event = 'default') AS defaults
FROM loan_months
WHERE at_risk
    AND month IN (SELECT month FROM calibration_months)
    AND NOT (late_entry AND months_on_tape <= $skip_months)
GROUP BY age, early
ORDER BY age, early
