import os
import subprocess
import sys
import time

from pmfi.files.atomic import atomic_path

SAVING = """
import sys
from pmfi.files.atomic import atomic_path
with atomic_path(sys.argv[1]) as temporary:
    temporary.write_text("patient rows")
    print("writing", flush=True)
    input()
"""


def save(path):
    with atomic_path(path) as temporary:
        temporary.write_text("new")


def test_a_save_clears_what_a_killed_one_left_and_spares_one_that_runs(tmp_path):
    def start(name):
        command, pipe = [sys.executable, "-c", SAVING, tmp_path / name], subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)

    with start("killed.csv") as killed, start("running.nc") as running:
        assert killed.stdout.readline() == running.stdout.readline() == "writing\n"
        killed.kill()
        killed.wait()
        assert [path.read_text() for path in tmp_path.glob(".*.csv")] == ["patient rows"]
        for path in tmp_path.iterdir():
            os.utime(path, (0, 0))  # However long a save has run, its lock protects it.
        save(tmp_path / "other.csv")
        assert not list(tmp_path.glob(".*.csv"))
        running.communicate("\n")
    contents = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert contents == {"other.csv": "new", "running.nc": "patient rows"}


def test_one_save_inside_another(tmp_path):
    with atomic_path(tmp_path / "outer.csv") as temporary:
        temporary.write_text("outer")
        save(tmp_path / "inner.csv")
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == ["new", "outer"]


def test_without_a_lock_from_this_computer_only_an_old_file_is_cleared(tmp_path):
    recent = [".pmfi-00000000000a.nc", ".pmfi-00000000000b.nc", ".pmfi-00000000000b-lock"]
    old = [".pmfi-00000000000c.nc", ".pmfi-00000000000d.nc", ".pmfi-00000000000d-lock"]
    for name in [*recent, *old, ".pmfi-notes.txt"]:
        (tmp_path / name).write_text("another computer\n")
        if name not in recent:
            os.utime(tmp_path / name, (time.time() - 86_400,) * 2)
    save(tmp_path / "fit.nc")
    assert {path.name for path in tmp_path.iterdir()} == {*recent, ".pmfi-notes.txt", "fit.nc"}
