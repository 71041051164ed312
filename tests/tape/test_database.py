"""Tables from DuckDB views, and from a real Postgres that these tests start on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import duckdb
import pytest
from small_book import CONFIG, lossbook, write_small_book
from support import as_config
from tape.forms import assert_holds, rows_of, save, small_book, typed

from lossbook.errors import ConfigError, InputError

PASSWORD = "s3cr:t/@word"
QUERIES = {table: {"query": f"SELECT * FROM {table};"} for table in small_book()}


@pytest.fixture(scope="module")
def port():
    pytest.importorskip("psycopg2")
    programs = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not programs:
        pytest.skip("needs Debian's postgresql package")
    user = "postgres" if os.geteuid() == 0 else None  # Postgres will not run as root
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            command = [programs[-1].with_name(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)
        run(
            "initdb", "-U", "lender", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8", "-N"
        )
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        options = f"-h 127.0.0.1 -p {port} -k '' -F -c timezone=America/New_York"
        run("pg_ctl", "start", "-w", "-l", "log", "-o", options)
        try:
            yield port
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


def execute(port, statement, rows=None, database="postgres"):
    import psycopg2

    given = {"user": "lender", "password": PASSWORD, "dbname": database}
    with closing(psycopg2.connect(host="127.0.0.1", port=port, **given)) as db:
        db.autocommit = True
        cursor = db.cursor()
        cursor.executemany(statement, rows) if rows else cursor.execute(statement)
        return cursor.description and cursor.fetchall()


@pytest.fixture(scope="module")
def url(port):
    types = {"str": "text", "date": "date", "int": "int", "Decimal": "numeric", "float": "float8"}
    for table, rows in small_book().items():
        columns = ", ".join(f"{k} {types[type(value).__name__]}" for k, value in rows[0].items())
        execute(port, f"CREATE TABLE {table} ({columns})")
        values = ", ".join(f"%({name})s" for name in rows[0])
        execute(port, f"INSERT INTO {table} VALUES ({values})", rows)
    return f"postgresql://lender@127.0.0.1:{port}/postgres"


@pytest.fixture(autouse=True)
def password(monkeypatch):
    monkeypatch.setenv("LOSSBOOK_DATABASE_PASSWORD", PASSWORD)


def config(url, queries=QUERIES, **database):
    return {"tape": {"database": {"url": url, **database}, **queries}}


def holds_password(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return [path for path in files if b"s3cr" in path.read_bytes()]


def test_queries_give_the_book_and_the_password_is_stored_nowhere(url, tmp_path):
    (tape := tmp_path / "tape").mkdir()
    results = typed(tape, config(url), out=tmp_path / "out")
    assert_holds(results, small_book())
    assert not holds_password(tmp_path)
    backwards = {
        table: {"query": f"SELECT * FROM {table} WHERE loan_id::text LIKE '%' ORDER BY 1 DESC"}
        for table in QUERIES
    }
    again = typed(tape, config(url, backwards))
    assert rows_of(again, "raw_files", "sha256") == rows_of(results, "raw_files", "sha256")


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT * FROM nowhere", r'query under \[tape.loans\] failed: relation "nowhere"'),
        ("SELECT generate_series(1, 1e12)", "gives over 1,000 rows"),
        ("SELECT pg_sleep(30)", "statement timeout"),
        ("SELECT * FROM loans FOR UPDATE", "read-only transaction"),
    ],
)
def test_a_bad_query_is_refused(url, tmp_path, query, message):
    with pytest.raises(InputError, match=message):
        typed(tmp_path, config(url, {"loans": {"query": query}}, max_rows=1000, timeout_seconds=1))


def test_no_error_shows_a_password(url, tmp_path, monkeypatch):
    monkeypatch.setenv("LOSSBOOK_DATABASE_PASSWORD", "wrong-s3cr")
    with pytest.raises(InputError, match="password authentication failed") as refused:
        typed(tmp_path, config(url))
    with pytest.raises(ConfigError, match="may hold no password") as stored:
        as_config(config(url.replace("@", ":s3cr@")))
    assert "s3cr" not in f"{refused.value}{refused.value.__context__}{stored.value}"


def test_a_duckdb_view_is_known_by_its_rows(tmp_path):
    book = small_book()
    save({"loans": book["loans"], "cashflows": book["cashflows"]}, tmp_path / "tape")
    save({"history": book["performance"]}, tmp_path)
    with duckdb.connect(tmp_path / "tape" / "book.duckdb") as db:
        db.execute(
            f"CREATE VIEW performance AS FROM read_csv('{tmp_path}/history.csv', all_varchar=true)"
        )
    assert_holds(typed(tmp_path / "tape", out=tmp_path / "out"), book)
    book["performance"][0]["balance"] += 1
    save({"history": book["performance"]}, tmp_path)
    assert_holds(typed(tmp_path / "tape", out=tmp_path / "out"), book)


@pytest.mark.long
def test_a_month_from_postgres_with_dagsters_storage_on_it(port, tmp_path, monkeypatch):
    pytest.importorskip("dagster_postgres", reason="`make test-postgres` runs this")
    write_small_book(tape := tmp_path / "tape")
    header, *rows = (line.split(",") for line in (tape / "loans.csv").read_text().splitlines())
    execute(port, f"CREATE TABLE agreements ({', '.join(f'{name} text' for name in header)})")
    execute(port, f"INSERT INTO agreements VALUES ({', '.join(['%s'] * len(header))})", rows)
    execute(port, "CREATE DATABASE dagster")
    (tape / "loans.csv").unlink()
    (home := tmp_path / "home").mkdir()
    (home / "dagster.yaml").write_text(
        "storage: {postgres: {postgres_url: {env: DAGSTER_POSTGRES_URL}}}\n"
        "telemetry: {enabled: false}"
    )
    monkeypatch.setenv("DAGSTER_POSTGRES_URL", f"postgresql://lender@127.0.0.1:{port}/dagster")
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    (tape / "lossbook.toml").write_text(
        f"""{CONFIG}
        [operations]
        dagster_home = "{home}"
        [tape]
        database.url = "postgresql://lender@127.0.0.1:{port}/postgres"
        loans.query = "SELECT * FROM agreements"
        """
    )

    def succeeds(*arguments):
        process = lossbook(*arguments, "--out", tmp_path / "out")
        printed, _ = process.communicate()
        assert process.returncode == 0 and "s3cr" not in printed, printed
        return printed

    succeeds("run", tape)
    assert execute(port, "SELECT DISTINCT status FROM runs", database="dagster") == [("SUCCESS",)]
    execute(port, "DROP TABLE agreements")
    succeeds("verify", "--recompute")
    assert "database[loans]" in succeeds("trace", "ecl.total")
    assert not holds_password(tmp_path)
