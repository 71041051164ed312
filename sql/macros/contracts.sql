-- A loan's monthly instalment: as the tape states it, or else as its terms imply.
CREATE MACRO contract_instalment(stated, financed, apr, term, balloon) AS
    coalesce(
        nullif(stated::DOUBLE, 0), level_instalment(financed, apr / 12, term, coalesce(balloon, 0))
    );

-- The instalments that bring a balance down to the balloon. Infinite if they only pay interest.
CREATE MACRO instalments_needed(balance, rate, instalment, balloon) AS
    CASE
        WHEN balance <= balloon THEN 0
        WHEN instalment <= balance * rate THEN 'infinity'::DOUBLE
        WHEN rate = 0 THEN (balance - balloon) / instalment
        ELSE ln((instalment - balloon * rate) / (instalment - balance * rate)) / ln(1 + rate)
    END;

-- Twelve times the monthly rate that compounds to this yearly one.
CREATE MACRO nominal_rate(effective) AS 12 * (pow(1 + effective, 1 / 12) - 1);

-- Under a thousandth of what was lent is the small change that a payoff leaves behind.
CREATE MACRO owes(balance, financed) AS balance * 1000 >= financed;
