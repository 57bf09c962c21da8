"""A command that is stopped says so in one line, and leaves no worker running."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest


def wait_until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("gave up waiting")


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_workers_do_not_outlive_a_run(how, tmp_path):
    command = ["-m", "melding_paper", "audit", "--workers=2", "--seed=99", f"--out={tmp_path}"]
    run = psutil.Popen(
        [sys.executable, *command],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        wait_until(lambda: sum(child.cpu_times().user > 3 for child in run.children()) >= 2)
        workers = run.children(recursive=True)
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if how == signal.SIGINT else os.kill)(run.pid, how)
        wait_until(lambda: not any(map(is_running, workers)))
        errors = run.communicate()[1]
    finally:
        if is_running(run):
            os.killpg(run.pid, signal.SIGKILL)
    if how == signal.SIGINT:
        assert (run.returncode, errors) == (130, "melding: interrupted; run it again to resume\n")
