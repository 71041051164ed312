-- What became of each loan that a forecast covered: its first event after the forecast was made,
-- and the months to that event or to its last row. A loan that is removed or vanishes is censored,
-- unless it stands in for the defaults of those that left in arrears. It then loses the usual share.
WITH seen AS (
    SELECT
        loan_id,
        max(month) AS last_month,
        min(month) FILTER (event IS NOT NULL) AS event_month
    FROM loan_months
    WHERE month > $made
    GROUP BY loan_id
),
usual AS (
    SELECT avg(s.severity::DECIMAL(18, 8))::DOUBLE AS severity
    FROM severities AS s
    JOIN events AS e ON e.loan_id = s.loan_id AND e.month = s.month AND e.event = 'default'
)
SELECT
    covered.loan_id,
    if(events.event = 'redefault' OR implied.counted, 'default', events.event) AS event,
    date_diff('month', $made, coalesce(seen.event_month, seen.last_month, $made)) AS months,
    coalesce(events.event = 'removed', coalesce(seen.last_month, $made) < $as_of)
        AND implied.counted IS NULL AS censored,
    coalesce(events.exposure, implied.exposure, 0)::DOUBLE AS exposure,
    CASE
        WHEN implied.counted THEN implied.exposure * (SELECT severity FROM usual)
        WHEN events.event = 'redefault' OR severities.month = events.month
            THEN events.exposure::DOUBLE * severities.severity
    END AS loss,
    coalesce(severities.open, false) AS open
FROM covered
LEFT JOIN seen ON seen.loan_id = covered.loan_id
LEFT JOIN events ON events.loan_id = seen.loan_id AND events.month = seen.event_month
LEFT JOIN implied_defaults AS implied
    ON implied.loan_id = seen.loan_id
    AND implied.month = coalesce(seen.event_month, seen.last_month)
    AND implied.counted
-- A re-default takes the severity of the default that it continues.
ASOF LEFT JOIN severities ON severities.loan_id = events.loan_id AND severities.month <= events.month
ORDER BY covered.place
