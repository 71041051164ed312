-- What the model knows of each performing loan at the as-of month.
WITH scored AS (SELECT *, behaviour_score::DOUBLE AS score FROM pool)
SELECT
    loan_id,
    age_months AS age,
    greatest(term_months - age_months, 1) AS months_left,
    application_band,
    coalesce(
        (score >= $edges[1])::INT + (score >= $edges[2])::INT + (score >= $edges[3])::INT
        + (score >= $edges[4])::INT + (score >= $edges[5])::INT + (score >= $edges[6])::INT
        + (score >= $edges[7])::INT, -1
    ) AS behaviour_band,
    coalesce(floor(arrears), 0)::INT AS arrears
FROM scored
JOIN emv_loans USING (loan_id)
ORDER BY loan_id
