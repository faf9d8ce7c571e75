import shlex

import pytest

from pmfi.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a line in an empty folder. It gives the output, or the errors if it is to fail."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        with pytest.raises(SystemExit) as ended:
            main(shlex.split(line))
        out, err = capsys.readouterr()
        assert ended.value.code == status, err
        return err if status else out

    return run
