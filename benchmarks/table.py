"""The Markdown table."""

import traceback
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from benchmarks.records import Run

HEAD = "| Measure | Found | Details |\n|---|---|---|"


class Row(NamedTuple):
    measure: str
    found: str
    details: Sequence[str]

    def __str__(self) -> str:
        return f"| {self.measure} | {self.found} | {'; '.join(self.details)} |"


def number(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def power(error: float) -> str:
    return f"{error:.0e}".replace("e-0", "e-")


def ratio(first: float, second: float, unit: str = "s") -> str:
    return f"**{number(first / second)}x** ({number(first)} {unit} / {number(second)} {unit})"


def counts(run: Run) -> str:
    return ", ".join(f"{count} {name}" for name, count in run.counts.items() if count)


def show(group: str, rows: Iterable[Row]) -> bool:
    """Print each row as it comes. A failure becomes a row too; returns whether there was none."""
    try:
        for row in rows:
            print(row, flush=True)
    except Exception as error:
        traceback.print_exc()
        print(
            Row(f"A row of `{group}`", "**failed**", [" ".join(f"{type(error).__name__}: {error}".split())]), flush=True
        )
        return False
    return True
