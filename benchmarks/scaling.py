"""Whole commands, timed from outside: more stays, more workers, more rows."""

import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, CalledProcessError

import duckdb
import psutil

from melding.toolkit import cache_home
from melding_paper.studies import icu
from melding_paper.studies.icu import simulate
from melding_paper.studies.icu.extract import simulated_cohort
from melding_paper.studies.icu.study import MOST_STORED

HEADER = ("Work", "Measured")
ROWS = 30_000_000
TURNS = 3


def _command(*arguments: object) -> tuple[float, float]:
    """Wall seconds and peak gigabytes of all its processes, with code compiled but no results."""
    with tempfile.TemporaryDirectory() as scratch:
        (cache_home() / "compiled").mkdir(exist_ok=True)
        Path(scratch, "compiled").symlink_to(cache_home() / "compiled")
        line = [sys.executable, "-m", "melding_paper", *map(str, arguments), f"--out={scratch}/out"]
        environment = os.environ | {"MELDING_CACHE": scratch, "MELDING_MIMIC": ""}
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(line, env=environment, stdout=DEVNULL, stderr=DEVNULL)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.1)
        if process.returncode:
            raise CalledProcessError(process.returncode, line)
        return time.perf_counter() - start, peak / 1e9


def more_stays() -> tuple[str, ...]:
    _command("run", "icu", "--quick")  # Compile first.
    found = {}
    for stays in (200, 2000):
        with tempfile.TemporaryDirectory() as folder:
            simulated_cohort(icu.VARIANTS["corrected"], stays=stays).write(Path(folder))
            # The same draws for both, and as many as the larger cohort gets by default.
            draws = ["--draws", MOST_STORED // 2000]
            found[stays] = _command("run", "icu", "--cohort", folder, "--workers", 2, *draws)
    (few, _), (many, memory) = found.values()
    measured = f"{many:.0f} s against {few:.0f} s, or {many / few:.1f} times; {memory:.1f} GB"
    return "`run icu`, 2,000 simulated stays against 200", measured


def two_workers() -> tuple[str, ...]:
    _command("run", "owls", "--quick")
    # A shared machine slows some runs by a quarter, so alternate and take the fastest of each.
    turns = [[_command("run", "owls", "--workers", n)[0] for n in (1, 2)] for _ in range(TURNS)]
    one, two = map(min, zip(*turns, strict=True))
    gains = ", ".join(f"{first / second:.2f}" for first, second in turns)
    measured = f"{two:.0f} s against {one:.0f} s, or {one / two:.2f} times; by turn {gains}"
    return "`run owls`, two workers against one", measured


def many_rows() -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as folder:
        simulation = simulate.simulate()
        events = simulation.tables.pop("chartevents")
        simulation.write(Path(folder))
        # MIMIC's fifteen columns. One row in twenty is an SpO2 or an FiO2, which the query keeps.
        filler = """
            SELECT icustay_id, itemid, charttime, valuenum, error FROM events
            UNION ALL
            SELECT 300000 + i % 50000,
                   CASE i % 20 WHEN 0 THEN [646, 223835][1 + i % 3 // 2] ELSE 1 + i % 150 END,
                   TIMESTAMP '2150-01-01' + INTERVAL (i // 50000) HOUR, 21 + i % 79, 0
            FROM range($rows) AS numbers (i)"""
        others = (
            "1 AS row_id, 2 AS subject_id, 3 AS hadm_id, charttime AS storetime, 4 AS cgid, "
            "valuenum AS value, '%' AS valueuom, 0 AS warning, NULL AS resultstatus, 'NotStopd' "
            "AS stopped"
        )
        with duckdb.connect() as connection:
            connection.register("events", events)
            query = f"COPY (SELECT *, {others} FROM ({filler})) TO $path"
            connection.execute(query, {"rows": ROWS, "path": f"{folder}/CHARTEVENTS.csv.gz"})
        seconds, memory = _command("cohort", "--mimic", folder)
    measured = f"{seconds:.0f} s; {memory:.2f} GB"
    return "`cohort`, 30 million simulated chart rows, gzipped", measured


BENCHMARKS = {"stays": more_stays, "workers": two_workers, "rows": many_rows}
