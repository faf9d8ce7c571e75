"""The bootstrap and the jackknife on a Dask cluster."""

import json

import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import pmfi
from pmfi.cli import main

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
DATA = pmfi.datasets.simulate(400, seed=1)


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust", pmfi.MI(2, sampler="laplace")], ids=str)
@pytest.mark.parametrize("kind", [pmfi.Bootstrap, pmfi.Jackknife])
def test_a_cluster_gives_the_local_answer_and_a_saved_fit_keeps_it(kind, method, client, tmp_path):
    here, there = (pmfi.fit(MODEL, DATA, method, seed=1) for _ in range(2))
    local = here.effect(variance=kind(8, workers=1))
    remote = there.effect(variance=kind(8, scheduler=client))
    assert_allclose(remote.se, local.se, rtol=1e-9)
    assert remote.se != here.effect().se
    there.save(tmp_path / "fit.nc")
    assert pmfi.load(tmp_path / "fit.nc").effect(variance=kind(8)).se == remote.se


def test_the_command_takes_an_address_threads_and_a_tolerance(client, tmp_path, capsys):
    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    line = f"estimate {path} --treatment A --outcome Y --confounders x1,x2,x3 --seed 1"
    line += " --variance jackknife --replicates 8 --integration-tolerance 0.05 --format json"
    printed = []
    for flags in ("", f"--workers 2 --scheduler {client.scheduler.address}"):
        with pytest.raises(SystemExit) as ended:
            main(f"{line} {flags}".split())
        assert not ended.value.code
        printed.append(json.loads(capsys.readouterr().out))
    assert printed[0]["effects"] == printed[1]["effects"]


def test_work_goes_to_one_place(client):
    with pytest.raises(pmfi.OptionError, match="not both"):
        pmfi.Bootstrap(workers=2, scheduler=client)
    with pytest.raises(pmfi.OptionError, match="Dask client or an address, not int"):
        pmfi.fit(MODEL, DATA, seed=1).effect(variance=pmfi.Bootstrap(4, scheduler=8786))
    with pytest.raises(pmfi.OptionError, match="scheduler"):
        variance = pmfi.Bootstrap(scheduler=client)
        pmfi.study.Study(lambda rng: DATA, MODEL, ["fi"], variance=variance).run(1, workers=1)
