"""What is on the disk when a run is cut off without notice."""

import os
from pathlib import Path

import pytest
from commands import CASE, run


@pytest.fixture(autouse=True)
def case_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)


def test_folders_are_synced_after_a_rename_and_results_before_their_frames_go(monkeypatch):
    events = []

    def note(name, subject):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *given: (events.append((name, subject(*given))), real(*given))[1])

    note("fsync", lambda descriptor: os.fstat(descriptor).st_ino)
    note("replace", lambda _, target: Path(target).parent.stat().st_ino)
    note("unlink", lambda path: Path(path).name)
    assert run() == 0
    renames = [index for index, (name, _) in enumerate(events) if name == "replace"]
    assert len(renames) > 5 and all(events[index + 1] == ("fsync", events[index][1]) for index in renames)
    before = events[: events.index(("unlink", "frame0.npz"))]
    last_frame = max(index for index, event in enumerate(before) if event == ("unlink", "frame1.npz.partial"))
    for path in [*Path("out").glob("u.*"), *Path("out/u.bp").iterdir(), Path("out/series.csv")]:
        assert ("fsync", path.stat().st_ino) in before[last_frame:], path
