import duckdb
import pytest

from lossbook.core.conditions import evaluate
from lossbook.errors import ConfigError

LOANS = """
    FROM (VALUES ('a', 'diesel', 700, DATE '2023-05-01'), ('b', 'petrol', 550, DATE '2024-02-01'),
                 ('c', NULL, 640, DATE '2024-07-01')) AS t(loan_id, fuel_type, "Score Now", opened)
"""


def chosen(text):
    with duckdb.connect() as db:
        answer = evaluate(text, db.sql(LOANS))
    return "".join(answer["loan_id"][answer["chosen"].fillna(False).astype(bool)])


@pytest.mark.parametrize(
    ("text", "loans"),
    [
        ("fuel_type <> 'diesel'", "b"),
        ('FUEL_TYPE IS NULL OR "Score Now" BETWEEN 650 AND 750', "ac"),
        ("opened >= DATE '2024-01-01' AND NOT fuel_type IN ('diesel', 'hybrid') -- note", "b"),
        ("year(opened) = 2024 AND date_part('month', opened) > 6;", "c"),
        ("coalesce(upper(fuel_type), 'P') LIKE 'P%'", "bc"),
        ("CASE WHEN fuel_type = 'diesel' THEN \"Score Now\" > 720 ELSE true END", "bc"),
    ],
)
def test_a_condition_picks_loans(text, loans):
    assert chosen(text) == loans


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "one condition"),
        ("fuel_type = ", "not valid SQL"),
        ("fuel_type = 'diesel", "not valid SQL"),
        ("true; false", "one condition"),
        ("SELECT 1", "one condition"),
        ("fuel_type = diesel", "no column diesel. Text goes in single quotes"),
        ("loan_id IN (SELECT loan_id FROM loans)", "beyond the loan's own columns"),
        ('"Score Now" > avg("Score Now")', "beyond the loan's own columns"),
        ("random() < 0.5", "same loans on every run"),
        ("opened < current_date", "same loans on every run"),
        ("opened < now()", "same loans on every run"),
        ('"Score Now" + 1', "true or false"),
        ("fuel_type > 3", "Cannot compare"),
        ("opened > 'last year'", "Conversion Error"),
    ],
)
def test_anything_else_is_explained(text, message):
    with pytest.raises(ConfigError, match=message):
        chosen(text)
