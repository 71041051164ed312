-- Best estimates by default reason and months in default, then their total.
WITH banded AS (
    SELECT
        coalesce(default_reason, '(not given)') AS reason,
        CASE
            WHEN months_in_default < 3 THEN 1
            WHEN months_in_default < 6 THEN 2
            WHEN months_in_default < 12 THEN 3
            ELSE 4
        END AS band,
        balance::DECIMAL(18, 2) AS balance,
        cure_probability::DECIMAL(18, 8) AS cure_probability,
        expected_loss::DECIMAL(18, 4) AS expected_loss
    FROM lgd_best_estimates
)

SELECT
    coalesce(reason, 'All') AS default_reason,
    coalesce(['0 to 2', '3 to 5', '6 to 11', '12 or more'][band], '') AS months_in_default,
    count(*) AS loans,
    sum(balance) AS balance,
    avg(cure_probability) AS cure_probability,
    sum(expected_loss) / nullif(sum(balance), 0) AS best_estimate_lgd,
    sum(expected_loss) AS expected_loss
FROM banded
GROUP BY GROUPING SETS ((reason, band), ())
HAVING count(*) > 0
ORDER BY reason NULLS LAST, band
