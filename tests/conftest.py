import json
import os
import runpy
from hashlib import sha256
from io import BytesIO
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent


def pytest_configure():
    # Parallel test processes inherit this, and so do not compete for the cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")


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


@pytest.fixture(scope="session")
def expected():
    """Estimates and standard errors from a separate implementation on a dense grid."""
    return json.loads((ROOT / "tests" / "data" / "expected.json").read_text())


@pytest.fixture
def gaussian():
    return pd.read_csv(ROOT / "tests" / "data" / "gaussian_1000.csv")


@pytest.fixture
def binary():
    return pd.read_csv(ROOT / "tests" / "data" / "binary_800.csv")


@pytest.fixture(scope="session")
def model_file():
    """Runs a file of models/ without its demonstration, and gives its variables."""
    return lambda name: runpy.run_path(str(ROOT / "models" / f"{name}.py"))


@pytest.fixture(scope="session")
def pixels():
    """Draws a figure, and gives a digest of the picture."""

    def draw(figure):
        picture = BytesIO()
        figure.savefig(picture, format="raw", dpi=60)
        return sha256(picture.getvalue()).hexdigest()

    return draw
