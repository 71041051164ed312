-- Amounts arrive in whole pence, and are stored as DECIMAL so that every total is exact.
SELECT
    loan_id,
    stage::INTEGER AS stage,
    reason,
    (balance * 0.01)::DECIMAL(18, 2) AS balance,
    pd_source,
    pd_12m,
    pd_12m_ttc,
    pd_lifetime,
    pd_lifetime_blended,
    pd_lifetime_origination,
    origination_recorded_in::DATE AS origination_recorded_in,
    months_since_trigger::INTEGER AS months_since_trigger,
    months_since_forborne::INTEGER AS months_since_forborne,
    lgd,
    lgd_12m,
    (ecl_12m * 0.01)::DECIMAL(18, 2) AS ecl_12m,
    (ecl_lifetime * 0.01)::DECIMAL(18, 2) AS ecl_lifetime,
    (ecl * 0.01)::DECIMAL(18, 2) AS ecl,
    (ecl_neutral * 0.01)::DECIMAL(18, 2) AS ecl_neutral,
    loss_undiscounted,
    missed_interest,
    (vt_loss * 0.01)::DECIMAL(18, 2) AS vt_loss,
    (vt_loss_lifetime * 0.01)::DECIMAL(18, 2) AS vt_loss_lifetime,
    (hand_back_loss * 0.01)::DECIMAL(18, 2) AS hand_back_loss
FROM provided
ORDER BY loan_id
