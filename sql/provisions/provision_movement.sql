-- Amounts arrive in whole pence. Rows run from the opening provision to the closing one.
SELECT
    position,
    cause,
    $since::DATE AS since,
    (stage_1 * 0.01)::DECIMAL(18, 2) AS stage_1,
    (stage_2 * 0.01)::DECIMAL(18, 2) AS stage_2,
    (stage_3 * 0.01)::DECIMAL(18, 2) AS stage_3,
    (ecl * 0.01)::DECIMAL(18, 2) AS ecl,
    (vt_loss * 0.01)::DECIMAL(18, 2) AS vt_loss
FROM moved
ORDER BY position
