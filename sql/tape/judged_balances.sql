-- A closed loan may have no balance, or a credit that is owed back to the customer. A live one may not.
-- Where the tape has no status, a credit is itself the sign of a closed loan.
SELECT
    * REPLACE (
        if(status IN ('active', 'default'), balance, coalesce(balance, 0))::DECIMAL(18, 2) AS balance,
        CASE
            WHEN problem NOT NULL OR status NOT IN ('active', 'default') THEN problem_rule
            WHEN balance IS NULL THEN getvariable('blank_balance_rule')
            WHEN balance < 0 AND getvariable('has_status') THEN 'range'
        END AS problem_rule,
        CASE
            WHEN problem NOT NULL OR status NOT IN ('active', 'default') THEN problem
            WHEN balance IS NULL THEN 'balance has no value'
            WHEN balance < 0 AND getvariable('has_status') THEN concat('balance ', balance, ' is below 0')
        END AS problem
    ),
    getvariable('months_rebuilt')::BOOLEAN AS month_rebuilt
FROM monthly_performance
