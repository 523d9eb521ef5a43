"""Results depend on the seed alone: here, in local processes, and on a cluster on loopback."""

import threading

import dask.dataframe as dd
import pytest
from distributed import Client, Event, LocalCluster, get_worker
from pandas.testing import assert_frame_equal

import ebayes as eb
from ebayes.core import workers
from tests.fitting.test_partitions import TABLE
from tests.support import command_json, milk, sampling

pytestmark = sampling("normal")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own


def grouped(data=TABLE[:100]):
    return eb.Normal("y", "se", data=data, by="zone")


WORK = {
    "groups": lambda **how: eb.fit(grouped(), interval="bootstrap", resamples=10, **how).to_frame(),
    "bootstrap": lambda **how: eb.fit(milk(), interval="bootstrap", resamples=20, **how).to_frame(),
    "simulation": lambda **how: eb.simulate(eb.fit(milk()), ["reml"], runs=40, **how).methods,
}


@pytest.mark.parametrize("name", WORK)
def test_a_cluster_gives_the_serial_result(name, client):
    assert WORK[name](seed=1, client=client).equals(WORK[name](seed=1))


def test_local_processes_give_the_serial_result():
    assert WORK["groups"](seed=1, jobs=2).equals(WORK["groups"](seed=1))


@pytest.mark.slow
def test_grouped_sampling(client):
    model = grouped(TABLE[TABLE.zone < "c"][10:40])
    found, serial = (
        eb.sample(model, draws=300, chains=2, seed=1, client=c) for c in (client, None)
    )
    # PyTensor's code rounds its last digit differently when it comes from the cache on disk.
    assert_frame_equal(found.to_frame(), serial.to_frame(), rtol=1e-9, atol=0)


def test_partitions(client):
    model = grouped(dd.from_pandas(TABLE, npartitions=3))
    found, serial = eb.fit(model, client=client), eb.fit(model)
    assert found.prior == serial.prior
    assert client.compute(found.to_frame()).result().equals(serial.to_frame().compute())


def test_the_scheduler_flag(client):
    line = "fit milk --interval bootstrap --resamples 10 --seed 1"
    assert command_json(line, "--scheduler", client.scheduler.address) == command_json(line)


def test_a_worker_is_stopped_in_mid_run(client, monkeypatch):
    each = workers._each
    victim, nanny = next((w.worker_address, w) for w in client.cluster.workers.values())

    def held_by_the_victim(task, items):
        if get_worker().address == victim:
            Event("working").set()
            Event("never").wait(60)
        return each(task, items)

    def stop():
        Event("working", client).wait(60)
        client.sync(nanny.process.process.kill)

    serial = WORK["bootstrap"](seed=2)
    monkeypatch.setattr(workers, "_each", held_by_the_victim)
    stopper = threading.Thread(target=stop)
    stopper.start()
    found = WORK["bootstrap"](seed=2, client=client)
    stopper.join()
    assert victim not in client.scheduler_info()["workers"]
    assert found.equals(serial)


def test_long_work_shows_progress(capsys):
    WORK["bootstrap"](seed=1, progress=True)
    assert "Done" in capsys.readouterr().err
