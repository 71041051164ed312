"""The dictionary of columns against the tables that a run really writes."""

from lossbook.assets import pipeline
from lossbook.assets.fields import OTHERS, describe, dictionary

TABLES = [table for stage in pipeline().stages for table in stage.tables]


def test_the_dictionary_has_exactly_the_pipelines_tables():
    assert set(dictionary()) == set(TABLES)


def test_a_tables_own_meaning_comes_before_the_shared_one_and_nothing_is_guessed():
    assert "age" in describe("curves", "month")
    assert "calendar" in describe("events", "month")
    assert describe("pool", "apr") == describe("typed_loans", "apr") == describe("loans", "apr")
    assert "tape's own" in describe("loans", "exposure")
    assert describe("curves", "balance") is None
    assert describe("by_dealer", "loan_id") is None


def test_every_column_of_the_demo_is_described_and_every_description_has_a_column(demo_results):
    for table in filter(demo_results.has, TABLES):
        columns = demo_results.columns(table)
        assert [name for name in columns if not describe(table, name)] == [], table
        assert set(dictionary()[table]) - {OTHERS} <= set(columns), table
