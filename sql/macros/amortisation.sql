-- The functions of lossbook/core/amortisation.py, against which these are tested.
-- `rate` is monthly, and `months` counts the instalments still to pay.
CREATE MACRO first_principal(balance, rate, months, balloon) AS
    CASE
        WHEN rate = 0 THEN (balance - balloon) / months
        ELSE (balance - balloon) * (rate / (pow(1 + rate, months) - 1))
    END;

CREATE MACRO level_instalment(balance, rate, months, balloon) AS
    balance * rate + first_principal(balance, rate, months, balloon);

CREATE MACRO balance_after(balance, rate, months, balloon, paid) AS
    balance - first_principal(balance, rate, months, balloon)
        * CASE WHEN rate = 0 THEN paid ELSE (pow(1 + rate, paid) - 1) / rate END;
