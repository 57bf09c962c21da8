"""The SQL on both databases, and the cohort files. Tables are simulated unless called the demo."""

import gzip
import io
import os
import uuid
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import psycopg
import pytest
from psycopg import sql

from melding import MeldingError
from melding_paper.cli import main
from melding_paper.common.selection_rules import RELAXED
from melding_paper.common.settings import Settings
from melding_paper.studies import icu
from melding_paper.studies.icu import database, simulate
from melding_paper.studies.icu.extract import extract_each

CORRECTED, PUBLISHED = icu.VARIANTS["corrected"], icu.VARIANTS["published"]
SIMULATION = simulate.simulate(seed=2)
PASSWORD = "s3cret-Pw"


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("it's [raw]")
    SIMULATION.write(folder)
    return folder


def assert_same(first, second):
    for name in ("pf", "fluids", "baseline", "attrition"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


def test_the_sql_recovers_what_was_simulated_and_no_decoy(tables):
    cohort = icu.extract(tables, CORRECTED)
    assert cohort.simulated and cohort.attrition.stays.tolist() == [44, 43, 41, 40, 39, 38, 37]
    baseline = cohort.baseline.set_index("icustay_id")
    for stay, patient in zip(cohort.stays(CORRECTED), SIMULATION.patients, strict=True):
        in_unit = patient.pf_times <= patient.discharge
        np.testing.assert_allclose(stay.pf, patient.pf[in_unit])
        np.testing.assert_allclose(stay.pf_times * 86400, patient.pf_times[in_unit])
        np.testing.assert_allclose(stay.litres, patient.litres)
        np.testing.assert_allclose(stay.fluid_times * 86400, patient.fluid_times)
        assert baseline.loc[stay.id].drop("discharge_time").to_dict() == patient.baseline


def test_each_sql_switch_changes_only_its_own_table(tables):
    names = ["keep_late_gases", "keep_rewritten", "keep_masked_ages", "subtract_output"]
    flipped = [replace(CORRECTED, **{name: True}) for name in names]
    base, late, rewritten, masked, balance = extract_each(tables, [CORRECTED, *flipped])
    assert len(late.pf) == sum(len(p.pf) for p in SIMULATION.patients) > len(base.pf)
    extra = rewritten.fluids.cumulative_litres - base.fluids.cumulative_litres
    assert extra.min() == 0 < extra.max() and rewritten.pf.equals(base.pf)
    assert (masked.baseline.age.max(), base.baseline.age.max()) == (300, 91.4)
    patient = SIMULATION.patients[0]
    urine = SIMULATION.tables["outputevents"].query(
        "icustay_id == @patient.stay and itemid == 40055 and value < 5000"
    )
    expected = patient.litres[-1] + 0.2 - urine.value.sum() / 1000
    assert balance.stays(CORRECTED)[0].litres[-1] == pytest.approx(expected)


def test_parquet_gzip_and_lower_case_give_the_same_cohort(tables, tmp_path):
    for number, (name, table) in enumerate(SIMULATION.tables.items()):
        if number % 2:
            duckdb.from_df(table.rename(columns=str.upper)).write_parquet(
                str(tmp_path / f"{name}.parquet")
            )
        else:
            (tmp_path / f"{name}.csv.gz").write_bytes(
                gzip.compress(table.iloc[::-1, ::-1].to_csv().encode())
            )
    assert_same(icu.extract(tmp_path, PUBLISHED), icu.extract(tables, PUBLISHED))


@contextmanager
def postgres(folder):
    """A new database that holds the tables, and the address of a role that may only read them."""
    address = os.environ.get("MELDING_TEST_POSTGRES")
    if not address:
        pytest.skip("not run: MELDING_TEST_POSTGRES names no server")
    name = f"melding_{uuid.uuid4().hex}"
    named = sql.Identifier(name)
    with psycopg.connect(address, autocommit=True) as server:
        server.execute(sql.SQL("CREATE DATABASE {}").format(named))
        server.execute(sql.SQL("CREATE ROLE {} LOGIN PASSWORD {}").format(named, PASSWORD))
        try:
            with psycopg.connect(address, dbname=name) as owner:
                owner.execute("CREATE SCHEMA mimiciii")
                for table, path in database.table_files(folder).items():
                    kinds = database.COLUMNS[table]
                    rows = pd.read_csv(path, dtype=str, keep_default_na=False).rename(
                        columns=str.lower
                    )
                    if "row_id" in rows:
                        kinds = kinds | {"row_id": "BIGINT"}
                    columns = ", ".join(f"{k} {v}" for k, v in kinds.items())
                    columns = columns.replace("DOUBLE", "FLOAT").replace("BIGINT", "INT")
                    owner.execute(f"CREATE TABLE mimiciii.{table} ({columns})")
                    with owner.cursor().copy(f"COPY mimiciii.{table} FROM STDIN CSV") as copy:
                        copy.write(rows[list(kinds)].to_csv(header=False, index=False))
                rights = (
                    "GRANT USAGE ON SCHEMA mimiciii TO {0}; GRANT SELECT ON ALL TABLES IN SCHEMA "
                    "mimiciii TO {0}; REVOKE TEMP ON DATABASE {0} FROM PUBLIC; ANALYZE"
                )
                owner.execute(sql.SQL(rights).format(named))
            yield f"postgresql://{name}:{PASSWORD}@{server.info.host}:{server.info.port}/{name}"
        finally:
            server.execute(sql.SQL("DROP DATABASE {} WITH (FORCE)").format(named))
            server.execute(sql.SQL("DROP ROLE {}").format(named))


def test_postgres_and_duckdb_agree_in_every_variant(tables, tmp_path, capsys):
    variants = list(icu.VARIANTS.values())
    with postgres(tables) as address:
        for pair in zip(
            extract_each(address, variants), extract_each(tables, variants), strict=True
        ):
            assert_same(*pair)
        assert_same(icu.load(Settings(mimic=address)), icu.extract(tables, CORRECTED))
        assert main(["cohort", "--mimic", address, "--out", str(tmp_path)]) == 0
        assert main(["cohort", "--mimic", address + "_absent", "--out", str(tmp_path)]) == 2
    assert PASSWORD not in "".join(capsys.readouterr())
    assert not any(PASSWORD.encode() in path.read_bytes() for path in tmp_path.iterdir())
    assert "*" in (tmp_path / ".gitignore").read_text().split()


def write_with_row_ids(folder, backend, change):
    for name, table in SIMULATION.tables.items():
        table = change(name, table.assign(row_id=pd.array(range(len(table)), "Int64")))
        if backend == "parquet":
            duckdb.from_df(table).write_parquet(str(folder / f"{name}.parquet"))
        else:
            table.rename(columns=str.upper).to_csv(folder / f"{name}.csv", index=False)
    return postgres(folder) if backend == "postgres" else nullcontext(folder)


@pytest.mark.parametrize("backend", ["csv", "parquet", "postgres"])
def test_a_row_repeated_under_its_row_id_counts_once(tables, tmp_path, backend):
    def repeat(name, table):
        if "events" in name:  # Rows without an id are no repeats of each other.
            table.loc[table.index % 7 == 1, "row_id"] = pd.NA
        return pd.concat([table, table[::3].dropna(subset="row_id")], ignore_index=True)

    variant = replace(CORRECTED, subtract_output=True)
    with write_with_row_ids(tmp_path, backend, repeat) as source:
        assert_same(icu.extract(source, variant), icu.extract(tables, variant))


def test_equal_doses_under_two_row_ids_both_count(tables, tmp_path):
    def twice(name, table):
        others = table.assign(row_id=table.row_id + len(table))
        return pd.concat([table, others, others]) if name.startswith("input") else table

    with write_with_row_ids(tmp_path, "csv", twice) as source:
        doubled, single = (icu.extract(s, CORRECTED).fluids for s in (source, tables))
    np.testing.assert_allclose(doubled.cumulative_litres, 2 * single.cumulative_litres)


@pytest.mark.parametrize("backend", ["csv", "postgres"])
def test_rows_that_differ_under_one_row_id_are_refused(tmp_path, backend):
    def amend(name, table):
        amended = table[5:6].assign(amount=1.0)
        return pd.concat([table, amended]) if name == "inputevents_mv" else table

    with (
        write_with_row_ids(tmp_path, backend, amend) as source,
        pytest.raises(MeldingError, match="INPUTEVENTS_MV: rows that differ share the row_id 5"),
    ):
        icu.extract(source, CORRECTED)


@pytest.mark.slow
def test_the_demo_has_786_values_in_63_stays_and_none_is_selected(mimic_demo, tmp_path, capsys):
    cohort = icu.extract(mimic_demo, PUBLISHED, None)
    assert (len(cohort.pf), len(cohort)) == (786, 63)
    assert len(icu.extract(mimic_demo, PUBLISHED, RELAXED)) == 11
    assert (
        main(
            ["cohort", "--mimic", str(mimic_demo), "--variant", "published", "--out", str(tmp_path)]
        )
        == 2
    )
    assert "--min-overlap" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "attrition.csv").stays.tolist() == [136, 63, 19, 19, 1, 1, 0]


def test_the_demo_on_postgres(mimic_demo):
    with postgres(mimic_demo) as address:
        for variant in (PUBLISHED, icu.VARIANTS["text"]):
            assert_same(icu.extract(address, variant, None), icu.extract(mimic_demo, variant, None))


@pytest.mark.parametrize(
    "address",
    [
        f"postgresql://me:{PASSWORD}@127.0.0.1:1/db",
        f"postgresql://me:{PASSWORD}%zz@127.0.0.1:1/db",
        f"postgresql://me:x@{PASSWORD}@127.0.0.1:1/db",
        f"mysql://me:{PASSWORD}@127.0.0.1:1/db",
        f"postgresql:/me:{PASSWORD}@127.0.0.1:1/db",
        f"postgresql//me:{PASSWORD}@127.0.0.1:1/db",
        f"me:{PASSWORD}@127.0.0.1:1/db",
        f"me/{PASSWORD}@127.0.0.1/db",
        f"127.0.0.1:1:db:me:{PASSWORD}",
        f"Server=127.0.0.1;Pwd={PASSWORD}",
        f"postgresql://me:{PASSWORD}%ab@127.0.0.1:1/db",
        f"host=127.0.0.1 port=1 password={PASSWORD}",
        f"postgresql://127.0.0.1:1/db?pasword={PASSWORD}",
    ],
)
def test_no_password_is_shown_when_an_address_fails(address, tmp_path, capsys):
    assert main(["cohort", "--mimic", address, "--out", str(tmp_path)]) == 2
    for arguments in (["--mimc", address], [f"--mimic {address}"], ["--password", PASSWORD]):
        with pytest.raises(SystemExit):
            main(["cohort", *arguments])
    assert PASSWORD not in "".join(capsys.readouterr())


def test_missing_or_damaged_tables_are_named(tmp_path):
    SIMULATION.write(tmp_path)
    path = tmp_path / "CHARTEVENTS.csv"
    text = path.read_text()
    for damaged, message in (
        (text.replace("VALUENUM", "NUMBER"), "CHARTEVENTS.csv: expected the column valuenum"),
        (text.replace(",97.0,", ",high,", 1), r"CHARTEVENTS.csv: .*Line: \d+.*high"),
    ):
        path.write_text(damaged)
        with pytest.raises(MeldingError, match=message):
            icu.extract(tmp_path, CORRECTED)
    path.unlink()
    with pytest.raises(MeldingError, match="expected the table CHARTEVENTS"):
        icu.extract(tmp_path, CORRECTED)


@pytest.fixture
def files(tables, tmp_path):
    icu.extract(tables, CORRECTED).write(tmp_path)
    return tmp_path


def edit(path, change):
    change(pd.read_csv(path)).to_csv(path, index=False)


def test_cohort_files_read_the_same_however_they_are_saved(files):
    clean = icu.Cohort.read(files)
    assert clean.simulated and len(clean) == 37
    for path in [files / f"{name}.csv" for name in ("pf", "fluids", "baseline")]:
        table = (
            pd.read_csv(path, dtype=str)
            .astype(float)
            .astype({"icustay_id": int})
            .sample(frac=1, random_state=1)
        )
        table = table.assign(icustay_id="bed " + table.icustay_id.astype(str))
        text = io.StringIO()
        table.rename(columns=lambda name: name.upper().replace("_", " ")).to_csv(
            text, sep=";", decimal=","
        )
        path.write_bytes(("Exported data\r\n\r\n" + text.getvalue()).encode("utf-16"))
    messy = icu.Cohort.read(files)
    for name in ("pf", "fluids", "baseline"):
        first, second = (getattr(c, name).drop(columns="icustay_id") for c in (clean, messy))
        pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_a_column_called_x_is_left_out_only_if_it_numbers_the_rows(files):
    clean, path = icu.Cohort.read(files).baseline, files / "baseline.csv"
    table = pd.read_csv(path, dtype=str)

    def read_with(x):
        pd.concat([pd.Series(x, name="X"), table], axis=1).to_csv(path, index=False)
        return icu.Cohort.read(files).baseline

    pd.testing.assert_frame_equal(read_with(range(1, 38)), clean)
    assert read_with(np.arange(37) % 2).x.sum() == 18
    with pytest.raises(MeldingError, match="R's row names or a covariate"):
        read_with(range(40, 77))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("baseline", lambda t: t[1:], r"pf\.csv, line 2: .*found stay 200001"),
        (
            "fluids",
            lambda t: t[t.icustay_id != 200003],
            r"baseline\.csv, line 4: .*fluids\.csv.*200003",
        ),
        ("baseline", lambda t: t.iloc[[*range(37), 0]], "line 39: .*stay 200001 again"),
        ("pf", lambda t: t.drop(columns="pf"), "expected a column 'pf'"),
        ("pf", lambda t: t.assign(pf=-t.pf), "line 2: expected a positive P/F"),
        (
            "pf",
            lambda t: t[(t.icustay_id != 200002) | ~t.icustay_id.duplicated()],
            "stay 200002 has 1 distinct P/F",
        ),
        (
            "pf",
            lambda t: t.assign(pf=t.pf.where(t.icustay_id != 200005, 400)),
            "stay 200005 has P/F values that are all equal",
        ),
    ],
)
def test_bad_cohorts_are_named(files, name, change, message):
    edit(files / f"{name}.csv", change)
    with pytest.raises(MeldingError, match=message):
        icu.Cohort.read(files).stays(CORRECTED)
