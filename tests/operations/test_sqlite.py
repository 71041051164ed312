import sqlite3

import pytest
import sqlalchemy as sa

from lossbook.pipelines._sqlite import reusing_connections

NOTES = sa.Table("notes", sa.MetaData(), sa.Column("text", sa.String))


def connect(file):
    """As Dagster does: a new engine, with no pool."""
    return sa.create_engine(f"sqlite:///{file}", poolclass=sa.NullPool).connect()


def used_for(file):
    with connect(file) as connection:
        return connection.connection.dbapi_connection


def test_only_the_folders_files_share_a_connection_and_only_within_the_block(tmp_path):
    (tmp_path / "home").mkdir()
    ours, theirs = tmp_path / "home" / "runs.db", tmp_path / "loans.db"
    with reusing_connections(tmp_path / "home"):
        kept = used_for(ours)
        assert used_for(ours) is kept
        assert used_for(theirs) is not used_for(theirs)
        with connect(ours):
            assert used_for(ours) is not kept
    assert used_for(ours) is not used_for(ours)
    with pytest.raises(sqlite3.ProgrammingError, match="closed"):
        kept.execute("SELECT 1")


def test_each_file_keeps_what_was_committed_to_it_and_nothing_else(tmp_path):
    with reusing_connections(tmp_path):
        for name in "ab":
            with connect(tmp_path / name) as connection:
                NOTES.create(connection)
                connection.execute(NOTES.insert().values(text=name))
                connection.commit()
                connection.execute(NOTES.insert().values(text="never committed"))
        for name in "ab":
            with connect(tmp_path / name) as connection:
                assert connection.execute(NOTES.select()).all() == [(name,)]
