import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared():
    """The folder with the NHANES files, which may not be redistributed with the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        reason = "needs the NHANES files in ../shared/data"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
