"""MIMIC-III behind one interface: embedded DuckDB over files, or a PostgreSQL server.

A query may read small tables that we supply, such as the options and earlier steps' results.
They are passed as values, so no user's text becomes SQL and PostgreSQL needs only read rights.
"""

import csv
import gzip
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote

import pandas as pd

from melding import MeldingError
from melding.toolkit import cache_home, scratch_folder
from melding_paper.common.addresses import is_address
from melding_paper.common.cache import file_hash

_ID, _TIME, _NUMBER, _TEXT = "BIGINT", "TIMESTAMP", "DOUBLE", "VARCHAR"
_EVENT = {"icustay_id": _ID, "itemid": _ID}
COLUMNS = {
    "icustays": {
        "subject_id": _ID,
        "hadm_id": _ID,
        "icustay_id": _ID,
        "intime": _TIME,
        "outtime": _TIME,
    },
    "patients": {"subject_id": _ID, "gender": _TEXT, "dob": _TIME},
    "labevents": {
        "subject_id": _ID,
        "hadm_id": _ID,
        "itemid": _ID,
        "charttime": _TIME,
        "value": _TEXT,
        "valuenum": _NUMBER,
    },
    "chartevents": _EVENT | {"charttime": _TIME, "valuenum": _NUMBER, "error": _ID},
    "inputevents_cv": _EVENT | {"charttime": _TIME, "amount": _NUMBER, "amountuom": _TEXT},
    "inputevents_mv": _EVENT
    | {"endtime": _TIME, "amount": _NUMBER, "amountuom": _TEXT, "statusdescription": _TEXT},
    "outputevents": _EVENT | {"charttime": _TIME, "value": _NUMBER},
    "d_items": {"itemid": _ID, "label": _TEXT},
}
SUFFIXES = (".parquet", ".csv", ".csv.gz")
_HAS_MIMIC_IV = "SELECT 1 FROM pg_namespace WHERE nspname IN ('mimiciv_icu', 'mimic_icu')"
MEMORY_LIMIT = "1GB"  # DuckDB spills to disk beyond this.


class Database(Protocol):
    def query(self, sql: str, given: Mapping[str, pd.DataFrame]) -> pd.DataFrame: ...


@contextmanager
def connect(source: str | Path) -> Iterator[Database]:
    with _postgres(str(source)) if is_address(source) else _duckdb(Path(source)) as database:
        yield _WithoutRepeats(database)


class _WithoutRepeats:
    """The same tables, in which rows that share a `row_id` are one record."""

    def __init__(self, database: "_DuckDB | _Postgres") -> None:
        self.database = database
        self.replacements = []
        for table in database.with_row_id:
            # The queries take the largest charted value at each time, which no repeat changes.
            if table == "chartevents" or self._repeated_id(table) is None:
                continue
            rows = f"row_id, {', '.join(COLUMNS[table])} FROM {database.schema}.{table}"
            once = (
                f"SELECT DISTINCT {rows} WHERE row_id IS NOT NULL "
                f"UNION ALL SELECT {rows} WHERE row_id IS NULL"
            )
            row_id = self._repeated_id(f"({once}) AS once")
            if row_id is not None:
                raise MeldingError(
                    f"{table.upper()}: rows that differ share the row_id {row_id}. If they are "
                    "versions of one record, keep one. If they are two records, renumber them."
                )
            self.replacements.append(f"{table} AS ({once})")

    def _repeated_id(self, rows: str) -> object:
        repeats = f"SELECT row_id FROM {rows} GROUP BY row_id HAVING COUNT(row_id) > 1"
        found = self.database.query(f"{repeats} ORDER BY row_id LIMIT 1", {})
        return found.row_id[0] if len(found) else None

    def query(self, sql: str, given: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        if self.replacements:
            sql = f"WITH {', '.join(self.replacements)}\nSELECT * FROM ({sql}) AS result"
        return self.database.query(sql, given)


def _mimic_iv(where: object) -> MeldingError:
    return MeldingError(
        f"{where}: expected MIMIC-III; found MIMIC-IV, whose tables and items differ. Write its "
        "stays as cohort files, and give those to --cohort."
    )


def _check_columns(where: object, table: str, found: list[str]) -> None:
    if table == "icustays" and "stay_id" in found:
        raise _mimic_iv(where)
    missing = [name for name in COLUMNS[table] if name not in found]
    if missing:
        raise MeldingError(f"{where}: expected the column {missing[0]} in {table}; found none")


def _looks_like_mimic_iv(folder: Path) -> bool:
    for path in (path for pattern in ("*", "*/*", "*/*/*") for path in folder.glob(pattern)):
        table, _, suffix = path.name.lower().partition(".")
        if table == "inputevents" or (table, path.parent.name.lower()) == ("icustays", "icu"):
            return True
        if table == "icustays" and suffix in ("csv", "csv.gz") and "stay_id" in _csv_header(path):
            return True
    return False


def table_files(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        raise MeldingError(f"{folder}: expected a folder of MIMIC-III tables; found no such folder")
    present = {path.name.lower(): path for path in sorted(folder.iterdir())}
    files = {}
    for table in COLUMNS:
        matches = [present[table + suffix] for suffix in SUFFIXES if table + suffix in present]
        if not matches and _looks_like_mimic_iv(folder):
            raise _mimic_iv(folder)
        if not matches:
            raise MeldingError(
                f"{folder}: expected the table {table.upper()} as .csv, .csv.gz or .parquet; "
                "found none"
            )
        files[table] = matches[0]
    return files


def table_hashes(folder: Path) -> dict[str, str]:
    return {path.name: file_hash(path) for path in table_files(folder).values()}


def stamp(source: str | Path) -> object:
    """Something cheap that changes when the tables do. Hashing 40 GB each time would be slow."""
    if not is_address(source):
        files = table_files(Path(source)).values()
        return [(str(p.resolve()), p.stat().st_size, p.stat().st_mtime_ns) for p in files]
    with _postgres(str(source)) as server:
        changes = """
            SELECT inet_server_addr()::text, inet_server_port(), current_database(), relid,
                   pg_relation_size(relid), n_tup_ins, n_tup_upd, n_tup_del
            FROM pg_stat_all_tables WHERE schemaname = 'mimiciii' ORDER BY relid"""
        return server.connection.execute(changes).fetchall()


class _DuckDB:
    schema = "main"

    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self.with_row_id: list[str] = []

    def add_view(self, table: str, path: Path) -> None:
        # DuckDB reads a path as a pattern, so its wildcards are made literal.
        literal = re.sub(r"[*?\[]", r"[\g<0>]", str(path))
        if path.suffix.lower() == ".parquet":
            relation = self.connection.read_parquet(literal)
            header = [name.lower() for name in relation.columns]
            _check_columns(path, table, header)
        else:
            header = _csv_header(path)
            _check_columns(path, table, header)
            used = COLUMNS[table] | {"row_id": _TEXT}
            types = {
                name if name in used else f"unused_{i}": used.get(name, _TEXT)
                for i, name in enumerate(header)
            }
            compression = "gzip" if path.suffix.lower() == ".gz" else "none"
            relation = self.connection.read_csv(
                literal,
                header=True,
                columns=types,
                auto_detect=False,
                sep=",",
                quotechar='"',
                escapechar='"',
                compression=compression,
            )
        casts = [f"CAST({name} AS {kind}) AS {name}" for name, kind in COLUMNS[table].items()]
        if "row_id" in header:
            casts.append("row_id")
            self.with_row_id.append(table)
        relation.project(", ".join(casts)).create_view(table)

    def query(self, sql: str, given: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        for name, frame in given.items():
            self.connection.register(name, frame)
        return self.connection.execute(sql).df()


def _csv_header(path: Path) -> list[str]:
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with opener(path, "rt", encoding="utf-8-sig", newline="") as file:
            return [name.strip().lower() for name in next(csv.reader(file), [])]
    except (OSError, EOFError, UnicodeError, csv.Error, zlib.error) as error:
        raise MeldingError(f"{path}: expected a CSV table; {error}") from None


@contextmanager
def _duckdb(folder: Path) -> Iterator[_DuckDB]:
    import duckdb

    files = table_files(folder)
    config: dict[str, Any] = {
        "memory_limit": MEMORY_LIMIT,
        "threads": min(4, os.cpu_count() or 1),  # Each thread holds buffers of its own.
        "preserve_insertion_order": False,
        "autoinstall_known_extensions": False,
    }
    with (
        scratch_folder(cache_home()) as spill,
        duckdb.connect(config=config | {"temp_directory": str(spill)}) as connection,
    ):
        try:
            with suppress(duckdb.InvalidInputException):  # Jupyter may have no bar to turn off.
                connection.execute("SET enable_progress_bar = false")
            database = _DuckDB(connection)
            for table, path in files.items():
                database.add_view(table, path)
            yield database
        except duckdb.Error as error:
            # The quoted line of the file is left out, as it describes a patient.
            text = re.split(r"Possible (?:fixes|Solution)|\n\s*file =", str(error))[0]
            cause = " ".join(re.sub(r"Original Line:.*", "", text).split())
            named = re.search(r"file = (.*)", str(error))
            raise MeldingError(
                f"{named[1] if named else folder}: expected a readable table; {cause}"
            ) from None


class _Postgres:
    schema = "mimiciii"

    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self.with_row_id: list[str] = []

    def query(self, sql: str, given: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        kinds = {"b": "boolean", "i": "bigint", "f": "double precision"}
        tables, values = [], []
        for name, frame in given.items():
            arrays = ", ".join(f"%s::{kinds[frame[column].dtype.kind]}[]" for column in frame)
            # The limit tells the planner how many rows there are.
            tables.append(
                f"{name} ({', '.join(frame)}) AS (SELECT * FROM unnest({arrays}) LIMIT "
                f"{len(frame)})"
            )
            values += [frame[column].tolist() for column in frame]
        given_tables = f"WITH {', '.join(tables)}" if tables else ""
        statement = f"{given_tables}\nSELECT * FROM ({sql.replace('%', '%%')}) AS step"
        cursor = self.connection.execute(statement, values)
        return pd.DataFrame(
            cursor.fetchall(), columns=[column.name for column in cursor.description]
        )


@contextmanager
def _postgres(address: str) -> Iterator[_Postgres]:
    import psycopg

    try:
        if not address.startswith(("postgresql://", "postgres://")) or address.count("@") > 1:
            raise psycopg.ProgrammingError
        settings = psycopg.conninfo.conninfo_to_dict(address)
        if not re.fullmatch(r"[\d,]*", str(settings.get("port", ""))) or "@" in str(
            settings.get("dbname")
        ):
            raise psycopg.ProgrammingError
    except (psycopg.Error, UnicodeError):
        # The driver's own message may quote the address, so it is not passed on.
        raise MeldingError(
            "--mimic: expected a folder or postgresql://user@host/database, with any @, / or % in "
            "a password percent-encoded; found neither"
        ) from None
    where = "PostgreSQL"
    try:
        with psycopg.connect(**{"connect_timeout": 15} | settings) as connection:  # type: ignore[arg-type]
            connection.read_only = True
            connection.execute("SET search_path TO mimiciii")
            database = _Postgres(connection)
            for table in COLUMNS:
                found = connection.execute(
                    "SELECT column_name FROM information_schema.columns "
                    "WHERE table_schema = 'mimiciii' AND table_name = %s",
                    [table],
                ).fetchall()
                if not found and connection.execute(_HAS_MIMIC_IV).fetchone():
                    raise _mimic_iv(where)
                if not found:
                    raise MeldingError(
                        f"{where}: expected a readable table mimiciii.{table}; found none"
                    )
                _check_columns(where, table, [name for (name,) in found])
                if ("row_id",) in found:
                    database.with_row_id.append(table)
            yield database
    except psycopg.Error as error:
        # A slip in the address can put its password into any other part, so none is quoted.
        cause = re.sub(
            r"""("[^"]*"|'[^']*')|(?<=port )\d+""", "...", str(error).split("\nMultiple")[0]
        )
        cause = " ".join(cause.split())
        for secret in filter(
            None, {str(settings.get("password") or ""), os.environ.get("PGPASSWORD")}
        ):
            cause = cause.replace(secret, "***").replace(unquote(secret), "***")
        raise MeldingError(f"{where}: {cause}") from None
