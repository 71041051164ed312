-- How many defaults and VTs had each lag.
SELECT event, lag, count(*) AS events
FROM events
WHERE event IN ('default', 'vt') AND at_risk AND month IN (SELECT month FROM calibration_months)
GROUP BY event, lag
ORDER BY event, lag
