import pytest

from lossbook.audit._sql_lineage import sql_lineage
from lossbook.sql import tables_named

SCHEMA = {"a": ["k", "x", "y"], "b": ["k", "x", "z"], "unused": ["k"]}


@pytest.mark.parametrize(
    ("sql", "columns", "shared"),
    [
        ("SELECT x + y AS s FROM a WHERE k > $least", {"s": "a.x a.y"}, "a.k"),
        (
            "WITH c AS (SELECT * FROM a) SELECT z, y FROM c JOIN b USING (k)",
            {"z": "b.z", "y": "a.y"},
            "a.k b.k",
        ),
        (
            "SELECT x, y FROM a UNION ALL BY NAME SELECT z AS y, x FROM b",
            {"x": "a.x b.x", "y": "a.y b.z"},
            "",
        ),
        ("SELECT x FROM a UNION ALL SELECT z FROM b", {"x": "a.x b.z"}, ""),
        (
            "SELECT lag(x) OVER w AS p FROM a WINDOW w AS (PARTITION BY k ORDER BY y)",
            {"p": "a.k a.x a.y"},
            "",
        ),
        ("SELECT x FROM a WHERE k IN (SELECT k FROM b WHERE z)", {"x": "a.x"}, "a.k b.k b.z"),
        ("SELECT sum(x) FILTER (y > 0) AS s FROM a GROUP BY k", {"s": "a.x a.y"}, "a.k"),
        ("SELECT x FROM a ANTI JOIN b ON a.k = b.z", {"x": "a.x"}, "a.k b.z"),
        ("SELECT max(COLUMNS('x|y')) FROM a", {}, "a.*"),
        ("PIVOT b ON k USING sum(z)", {}, "b.*"),
    ],
)
def test_columns_are_followed_or_whole_tables_named(sql, columns, shared):
    found = sql_lineage(sql, SCHEMA)
    assert {name: " ".join(sources) for name, sources in found.columns.items()} == columns
    assert " ".join(found.shared) == shared


def test_a_querys_own_names_are_not_tables():
    assert tables_named("WITH c AS (FROM a) SELECT * FROM c, b -- FROM unused") == ["a", "b"]
