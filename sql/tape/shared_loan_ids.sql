-- IDs that two deals give to different loans: their terms differ, or both report in one month.
SELECT loan_id
FROM deal_terms
GROUP BY loan_id
HAVING
    count(DISTINCT deal) > 1
    AND (
        min(origination_date) < max(origination_date)
        OR min(amount_financed) < max(amount_financed)
        OR count(DISTINCT (deal, month)) > count(DISTINCT month)
    )
