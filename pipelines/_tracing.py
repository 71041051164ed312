"""Gathers and prints what `lossbook trace` shows."""

from textwrap import fill
from typing import Any

import pandas as pd

from lossbook.assets._runtime import Results
from lossbook.audit._amounts import branches
from lossbook.audit._trace import grouped, locate, tables_of, walk_back
from lossbook.core.formats import in_words
from lossbook.errors import InputError
from lossbook.pipelines._printing import print_rows, shown
from lossbook.store.records import Manifest
from lossbook.tape._files import RawFile

_TYPED = "typed_"
_MOST_FILES = 6
_PANEL = ("month", "age", "balance", "status", "arrears", "state", "at_risk", "event", "lag")
_CURVE = ("month", "cum_pd", "cum_vt", "cum_settled", "at_risk", "thin", "extrapolated")


def figure_trail(results: Results, manifest: Manifest, figure: str, case: str) -> dict[str, Any]:
    values, sources = locate(figure, manifest.records, case)
    links = walk_back(sources, manifest.records, case)
    origins = results.frame("source_columns").astype(object)
    origins = origins.where(origins.notna(), None)
    read = {link.table[len(_TYPED) :]: link for link in links if link.table.startswith(_TYPED)}
    used = [
        row
        for row in origins.to_dict("records")
        if row["table"] in read
        and (row["table"] == "macro" or row["column"] in read[row["table"]].columns)
    ]
    return {
        "values": values,
        "from": sources,
        "tables": [
            {
                "table": link.table,
                "rows": link.stored.rows,
                "sha256": link.stored.sha256,
                "stage": link.record.stage,
                "code": [link.record.module, *link.stored.lineage.sql_files],
                "made_by": link.stored.made_by,
                "settings": list(link.record.basis.settings),
                "files": link.record.input_files,
                "earlier_months": link.record.basis.history,
                "columns": link.columns,
                "all_columns_from": link.shared,
            }
            for link in links
        ],
        "source_columns": used,
        "source_files": [
            file for file in manifest.tape_files if file["table"] in read or _feeds(file, used)
        ],
    }


def _feeds(file: dict[str, Any], columns: list[dict[str, Any]]) -> bool:
    """As a flat tape's file does, which holds the loans' terms as well as their months."""
    return any(str(column["source_file"]).startswith(file["path"]) for column in columns)


def print_amounts(results: Results, trail: dict[str, Any], case: str) -> None:
    tree = branches(results, trail["values"], case)
    print_rows(("  " * depth + label, amount) for depth, label, amount in tree)
    print(f"\nRead from {grouped([s if '.' in s else f'{s}.*' for s in trail['from']])}.")


def print_sources(trail: dict[str, Any]) -> None:
    stages = dict.fromkeys(in_words(link["stage"]) for link in trail["tables"])
    by_table: dict[str, list[str]] = {}
    for file in trail["source_files"]:
        by_table.setdefault(file["table"], []).append(RawFile(file["path"], file["part"]).name)
    files = "; ".join(map(_some, by_table.values()))
    text = f"It rests on {len(trail['tables'])} tables, from these steps: {', '.join(stages)}."
    print(fill(text, 100), fill(f"The source files are {files}.", 100), sep="\n")
    print("Add --hashes to list every table, column and hash on the way.")


def print_trail(trail: dict[str, Any]) -> None:
    for link in trail["tables"]:
        print(f"\n{link['table']}: {link['rows']:,} rows, sha256 {link['sha256'][:12]}")
        print(f"  made by stage {link['stage']}, in {', '.join(link['code'])}")
        earlier = [f"{month}@{version}" for month, version in link["earlier_months"].items()]
        for label, names in (
            ("settings", [f"[{section}]" for section in link["settings"]]),
            ("files", [f"{name} ({stored[:12]})" for name, stored in link["files"].items()]),
            ("published months", earlier),
        ):
            if names:
                print(f"  {label}: {', '.join(names)}")
        own = {column: sources for column, sources in link["columns"].items() if sources}
        for column, sources in own.items():
            print(f"  {column} <- {grouped(sources)}")
        rest = [column for column in link["columns"] if column not in own]
        if link["all_columns_from"]:
            label = ", ".join(rest) if rest and not own else "rows chosen by"
            print(f"  {label} <- {grouped(link['all_columns_from'])}")
    print("\nSource columns")
    origins: dict[tuple[str, str], list[str]] = {}
    for row in trail["source_columns"]:
        key = (f"{row['table']}.{row['column']}", row["expression"] or row["source_column"])
        origins.setdefault(key, []).append(row["source_file"])
    print_rows(
        ([name, "<-", source, _some(files)] for (name, source), files in origins.items()), left=4
    )
    print("\nSource files")
    print_rows(([f["path"], f"sha256 {f['sha256']}"] for f in trail["source_files"]), left=2)


def loan_rows(results: Results, loan: str, case: str) -> dict[str, pd.DataFrame]:
    """The loan's rows of every table that has a `loan_id`, and its curve."""
    found = {}
    for name, (table, _) in tables_of(results.records, case).items():
        if "loan_id" in table.columns:
            query = f"FROM {results.scan(name, case)} WHERE loan_id = ?"
            if len(rows := results.connection.execute(query, [loan]).df()):
                found[name] = rows
    if not found:
        raise InputError(f"No table of {results.month:%Y-%m} has a loan with the ID {loan!r}.")
    if "loan_bands" in found and results.has("curves"):
        query = f"FROM {results.scan('curves')} WHERE curve = ? ORDER BY month"
        curve = found["loan_bands"]["curve"].iloc[0]
        found["curves"] = results.connection.execute(query, [curve]).df()
    return found


def print_loan(results: Results, tables: dict[str, pd.DataFrame], case: str) -> None:
    print("\nSource rows")
    for name in (name for name in tables if name.startswith(_TYPED)):
        for file, lines in tables[name].groupby("source_file")["source_line"]:
            print(f"  {name[len(_TYPED) :]}: {shown(file)}, line {_ranges(sorted(lines))}")
    age = tables["pool"]["age_months"].iloc[0] if "pool" in tables else None
    for name, rows in tables.items():
        if name.startswith(_TYPED) or (name == "performance" and "loan_months" in tables):
            continue
        print(f"\n{name}: {results.stored(name, case).description}")
        if name == "curves":
            rows = rows.loc[(rows["month"] % 12 == 0) | (rows["month"] == age)].filter(_CURVE)
        rows = rows.filter(_PANEL) if name == "loan_months" else rows
        rows = rows.drop(columns="loan_id", errors="ignore").dropna(axis=1, how="all")
        if len(rows) == 1:
            print_rows(rows.to_dict("records")[0].items(), left=2)
        else:
            print_rows(rows.itertuples(index=False), list(rows))


def _some(files: list[str]) -> str:
    files = [str(file) for file in files]
    return ", ".join(files) if len(files) <= _MOST_FILES else f"{files[0]} to {files[-1]}"


def _ranges(lines: list[int]) -> str:
    runs: list[list[int]] = []
    for line in lines:
        if runs and line == runs[-1][1] + 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    return ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in runs)
