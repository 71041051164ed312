-- What became of each loan that a forecast covered: its first event after the forecast was made,
-- and the months to that event or to its last row. A loan that is removed or vanishes is censored.
WITH seen AS (
    SELECT
        loan_id,
        max(month) AS last_month,
        min(month) FILTER (event IS NOT NULL) AS event_month
    FROM loan_months
    WHERE month > $made
    GROUP BY loan_id
)
SELECT
    covered.loan_id,
    if(events.event = 'redefault', 'default', events.event) AS event,
    date_diff('month', $made, coalesce(seen.event_month, seen.last_month, $made)) AS months,
    coalesce(events.event = 'removed', coalesce(seen.last_month, $made) < $as_of) AS censored,
    coalesce(events.exposure, 0)::DOUBLE AS exposure,
    if(events.event = 'redefault' OR severities.month = events.month,
        events.exposure::DOUBLE * severities.severity, NULL) AS loss,
    coalesce(severities.open, false) AS open
FROM covered
LEFT JOIN seen ON seen.loan_id = covered.loan_id
LEFT JOIN events ON events.loan_id = seen.loan_id AND events.month = seen.event_month
-- A re-default takes the severity of the default that it continues.
ASOF LEFT JOIN severities ON severities.loan_id = events.loan_id AND severities.month <= events.month
ORDER BY covered.place
