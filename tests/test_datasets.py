import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pooch
import pytest

from pmfi import datasets
from pmfi.errors import DataError, OptionError


@pytest.mark.parametrize(
    ("options", "shares"),
    [({}, [0.294, 0.388, 0.231, 0.087]), ({"covariance": 0.5}, [0.300, 0.384, 0.226, 0.090])],
)
def test_missingness_by_arm_matches_the_reference(options, shares):
    sample = datasets.simulate(1_000_000, seed=1, **options)
    cell = 2 * sample["x2"].isna() + sample["A"]
    np.testing.assert_allclose(np.bincount(cell) / len(sample), shares, atol=0.002)


def test_the_outcome_model_and_the_effects():
    sample = datasets.simulate(400_000, seed=2, full=True)
    assert list(sample) == ["x1", "x2", "x3", "A", "Y"]
    x1, x2, x3, a, y = sample.to_numpy().T
    design = np.column_stack([np.ones_like(y), x1, x2, x3, a, a * x1, a * x2])
    coefficients, squares, *_ = np.linalg.lstsq(design, y)
    np.testing.assert_allclose(coefficients, [0, -1, 1, -1, 2, 0.5, 0.25], atol=0.02)
    assert squares[0] / len(y) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(np.cov(x1[x3 == 0], x2[x3 == 0]), [[1, -0.5], [-0.5, 1]], atol=0.01)
    assert sample.attrs["population_effect"] == 1.85
    assert sample.attrs["sample_effect"] == pytest.approx(1.85, abs=0.004)
    assert sample.attrs["sample_effect"] == pytest.approx(2 + 0.5 * x1.mean() + 0.25 * x2.mean())


@pytest.mark.parametrize("seed", [int, np.random.SeedSequence, np.random.default_rng])
def test_a_seed_fixes_the_sample_with_or_without_missing_values(seed):
    sample, full = datasets.simulate(seed=seed(3)), datasets.simulate(seed=3, full=True)
    assert full.shape == (1000, 5) and full.notna().all(axis=None)
    pd.testing.assert_frame_equal(sample, full.mask(sample.isna()))
    assert sample.attrs == full.attrs
    assert not sample.equals(datasets.simulate(seed=seed(4)))


@pytest.mark.parametrize("options", [{"n": 0}, {"n": 2.5}, {"covariance": 1}])
def test_an_impossible_design(options):
    with pytest.raises(OptionError, match=f"^{next(iter(options))} must"):
        datasets.simulate(**options)


def test_nhefs_matches_the_figures_of_hernan_and_robins():
    frame = datasets.nhefs()
    assert len(frame) == 1629
    assert frame[["wt82_71", "income", "cholesterol"]].isna().sum().tolist() == [63, 62, 16]
    gain = frame.groupby("qsmk")["wt82_71"]
    assert gain.count().to_dict() == {0: 1163, 1: 403}
    assert gain.mean().round(1).tolist() == [2.0, 4.5]
    assert frame["qsmk"].dtype == frame["age"].dtype == "int64"
    levels = {name: list(c.cat.categories) for name, c in frame.select_dtypes("category").items()}
    assert levels == {
        "sex": [0, 1],
        "race": [0, 1],
        "education": [1, 2, 3, 4, 5],
        "active": [0, 1, 2],
        "exercise": [0, 1, 2],
    }


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server in place of the real host, and an empty cache."""
    state = SimpleNamespace(status=200, content=b"", requests=0, cache=tmp_path / "cache")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            self.send_response(state.status)
            self.end_headers()
            self.wfile.write(state.content)

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "_NHANES_URL", f"http://127.0.0.1:{http.server_port}/data")
        monkeypatch.setattr(pooch, "os_cache", lambda project: state.cache)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("PMFI_DATA", raising=False)
        yield state
        http.shutdown()


def test_nhanes_from_a_folder(shared, server, monkeypatch):
    monkeypatch.setenv("PMFI_DATA", str(shared))
    pd.testing.assert_frame_equal(datasets.nhanes(), pd.read_csv(shared / "nhanes_lead.csv"))
    assert server.requests == 0


def test_a_folder_without_the_published_file(server, tmp_path, monkeypatch):
    monkeypatch.setenv("PMFI_DATA", str(tmp_path))
    with pytest.raises(DataError, match="PMFI_DATA names"):
        datasets.nhanes()
    (tmp_path / "nhnes_data.txt").write_text("a b\n1 2\n")
    with pytest.raises(DataError, match="checksum"):
        datasets.nhanes()
    assert server.requests == 0


def test_nhanes_is_downloaded_once(shared, server):
    server.content = (shared / "nhnes_data.txt").read_bytes()
    for _ in range(2):
        pd.testing.assert_frame_equal(datasets.nhanes(), pd.read_csv(shared / "nhanes_lead.csv"))
    assert server.requests == 1


@pytest.mark.parametrize(("status", "cause"), [(200, "SHA256"), (404, "404")])
def test_a_bad_download_is_not_kept(server, status, cause):
    server.status, server.content = status, b"a b\n1 2\n"
    with pytest.raises(DataError, match=f"{cause}.*PMFI_DATA"):
        datasets.nhanes()
    assert not list(server.cache.glob("*"))
