"""DuckDB connections, and quoting for the few places where a name must be spelt in SQL."""

from pathlib import Path

import duckdb


def connect(spill: Path | None = None, memory_gb: float = 1.5) -> duckdb.DuckDBPyConnection:
    """An in-memory database that never downloads an extension."""
    return duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "enable_external_file_cache": False,
            "python_enable_replacements": False,
            "temp_directory": str(spill or ""),
            **({"memory_limit": f"{memory_gb}GB"} if spill else {}),
        }
    )


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def parquet_scan(path: Path) -> str:
    """SQL that reads exactly this file, whatever its folders are called."""
    # DuckDB takes * ? [ in a path as a pattern, and a folder named month=… as a column.
    exact = "".join(f"[{letter}]" if letter in "*?[" else letter for letter in str(path))
    return f"read_parquet({literal(exact)}, hive_partitioning = false)"
