-- Amounts arrive in whole pence. Each measure's rows run from its opening to its closing.
SELECT
    position,
    measure,
    line,
    (stage_1 * 0.01)::DECIMAL(18, 2) AS stage_1,
    (stage_2 * 0.01)::DECIMAL(18, 2) AS stage_2,
    (stage_3 * 0.01)::DECIMAL(18, 2) AS stage_3,
    (total * 0.01)::DECIMAL(18, 2) AS total
FROM disclosed
ORDER BY position
