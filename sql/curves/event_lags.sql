-- How many defaults and VTs had each lag. Soon after a late entry, the balance may have stopped
-- falling before the tape began, so a long lag would pass for a short one.
SELECT event, lag, late_entry AND months_on_tape < 12 AS soon_after_entry, count(*) AS events
FROM loan_months
WHERE event IN ('default', 'vt') AND at_risk AND month IN (SELECT month FROM calibration_months)
GROUP BY event, lag, soon_after_entry
ORDER BY event, lag, soon_after_entry
