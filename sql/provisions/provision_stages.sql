-- The provision by stage and the reason for it.
SELECT
    stage,
    reason,
    count(*) AS loans,
    sum(balance)::DECIMAL(18, 2) AS balance,
    sum(ecl)::DECIMAL(18, 2) AS ecl,
    sum(ecl)::DOUBLE / nullif(sum(balance), 0)::DOUBLE AS coverage,
    sum(ecl_12m)::DECIMAL(18, 2) AS ecl_12m,
    sum(ecl_lifetime)::DECIMAL(18, 2) AS ecl_lifetime,
    sum(vt_loss)::DECIMAL(18, 2) AS vt_loss,
    sum(vt_loss_lifetime)::DECIMAL(18, 2) AS vt_loss_lifetime,
    sum(hand_back_loss)::DECIMAL(18, 2) AS hand_back_loss
FROM provision_loans
GROUP BY stage, reason
ORDER BY stage, reason
