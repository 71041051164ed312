-- The booked provision by portfolio and stage.
SELECT
    portfolio,
    stage,
    count(*) AS loans,
    sum(balance::DECIMAL(18, 2))::DECIMAL(18, 2) AS balance,
    sum(ecl::DECIMAL(18, 2))::DECIMAL(18, 2) AS ecl,
    sum(overlays::DECIMAL(18, 2))::DECIMAL(18, 2) AS overlays,
    sum(booked::DECIMAL(18, 2))::DECIMAL(18, 2) AS booked
FROM provision_booked
GROUP BY portfolio, stage
ORDER BY portfolio, stage
