"""Stopping the run of a case file, in this process or another."""

import signal
import subprocess
import time
from pathlib import Path

import launch
import pytest

import kirchfrac as kf
from kirchfrac.cli import load_case


def assignments(changes):
    return [f"{key.replace('__', '.')}={value}" for key, value in changes.items()]


def command(*arguments, **changes):
    return ["-m", "kirchfrac", "run", "case.toml", *arguments, *(f"--set={a}" for a in assignments(changes))]


def stop_after(step, **changes):
    def interrupt(n, t):
        if n == step - 1:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(kf.io.Interrupted, match=f"after step {step}"):
        load_case("case.toml", assignments(changes)).run(progress=interrupt, resume=True)


def started(*arguments, ranks=None, **changes):
    return subprocess.Popen(
        launch.command(*command(*arguments, **changes), ranks=ranks),
        env=launch.environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_until(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.0005)


def rows():
    path = Path("out/series.csv")
    return path.read_text().count("\n") if path.exists() else 0


def snapshot():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
