"""Which input columns each column of a SELECT is made from.

sqlglot's own `lineage` maps `UNION ALL BY NAME` by position and leaves out joins and filters,
so this walks its scopes instead.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache

import sqlglot
from sqlglot import exp
from sqlglot.optimizer.qualify import qualify
from sqlglot.optimizer.scope import Scope, build_scope

from lossbook.store.records import Lineage


@dataclass
class _Sources:
    columns: dict[str, set[str]] = field(default_factory=dict)
    shared: set[str] = field(default_factory=set)


class _Opaque(Exception):
    """The query uses a form whose columns cannot be followed one by one."""


def sql_lineage(sql: str, schema: Mapping[str, Iterable[str]]) -> Lineage:
    """Where that cannot be told, every column is taken to depend on all of each table named."""
    words = set(re.findall(r"\w+", re.sub(r"--.*", "", sql)))
    return _lineage(sql, tuple((t, tuple(columns)) for t, columns in schema.items() if t in words))


@cache
def _lineage(sql: str, tables: tuple[tuple[str, tuple[str, ...]], ...]) -> Lineage:
    named = {table: list(columns) for table, columns in tables}
    try:
        query = sqlglot.parse_one(sql, dialect="duckdb")
        if query.find(exp.Columns, exp.Pivot):
            raise _Opaque
        types = {table: dict.fromkeys(columns, "UNKNOWN") for table, columns in named.items()}
        scope = build_scope(qualify(query, schema=dict(types), dialect="duckdb"))
        if scope is None:
            raise _Opaque
        found = _Walk(named).sources(scope)
    except (sqlglot.errors.SqlglotError, _Opaque):
        return Lineage(shared=[f"{table}.*" for table in sorted(named)])
    columns = {name: sorted(sources) for name, sources in found.columns.items()}
    return Lineage(columns=columns, shared=sorted(found.shared))


class _Walk:
    def __init__(self, schema: Mapping[str, list[str]]) -> None:
        self._spelling = {
            (table, column.lower()): f"{table}.{column}"
            for table, columns in schema.items()
            for column in columns
        }
        self._done: dict[int, _Sources] = {}

    def sources(self, scope: Scope) -> _Sources:
        key = id(scope.expression)
        if key not in self._done:
            query = scope.expression
            if isinstance(query, exp.SetOperation):
                self._done[key] = self._union(scope, by_name=bool(query.args.get("by_name")))
            elif isinstance(query, exp.Select):
                self._done[key] = self._select(scope, query)
            else:
                raise _Opaque
        return self._done[key]

    def _union(self, scope: Scope, by_name: bool) -> _Sources:
        left, right = (self.sources(side) for side in scope.set_operation_scopes)
        merged = {name: set(sources) for name, sources in left.columns.items()}
        for name, sources in zip(
            right.columns if by_name else left.columns, right.columns.values(), strict=False
        ):
            merged.setdefault(name, set()).update(sources)
        return _Sources(merged, left.shared | right.shared)

    def _select(self, scope: Scope, query: exp.Select) -> _Sources:
        found = _Sources()
        windows = {window.name: window for window in query.args.get("windows") or ()}
        for output in query.selects:
            if output.is_star:
                raise _Opaque
            parts = [output]
            for part in parts:  # Grows, as one named window can build on another.
                for window in part.find_all(exp.Window):
                    base = windows.get(window.alias)
                    if base is not None and base not in parts:
                        parts.append(base)
            found.columns[output.alias_or_name] = self._used(scope, parts)
        clauses = [query.args.get(name) for name in ("where", "group", "having", "qualify")]
        clauses += [join.args.get("on") for join in query.args.get("joins") or ()]
        found.shared = self._used(scope, [clause for clause in clauses if clause])
        for _, source in scope.selected_sources.values():
            if isinstance(source, Scope) and isinstance(source.expression, exp.Query):
                found.shared |= self.sources(source).shared
        return found

    def _used(self, scope: Scope, parts: Iterable[exp.Expr]) -> set[str]:
        used: set[str] = set()
        subqueries = {id(inner.expression): inner for inner in scope.subquery_scopes}
        for part in parts:
            for node in part.walk(prune=lambda node: id(node) in subqueries):
                if id(node) in subqueries:
                    inner = self.sources(subqueries[id(node)])
                    used.update(inner.shared, *inner.columns.values())
                elif isinstance(node, exp.Column):
                    used |= self._column(scope, node)
        return used

    def _column(self, scope: Scope, column: exp.Column) -> set[str]:
        owner: Scope | None = scope
        while owner is not None and column.table not in owner.sources:
            owner = owner.parent
        if owner is None:
            return set()  # An alias of this SELECT, whose own sources are counted.
        source = owner.sources[column.table]
        if isinstance(source, exp.Table):
            known = self._spelling.get((source.name, column.name.lower()))
            return {known} if known else self._used(owner, [source.this])
        if not isinstance(source.expression, exp.Query):
            return self._used(owner, [source.expression])  # UNNEST, VALUES or LATERAL
        columns = self.sources(source).columns
        if column.name not in columns:
            raise _Opaque
        return columns[column.name]
