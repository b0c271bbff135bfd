"""Real worker processes on loopback give this process's answers, though some of them are killed.

It is one test, since the workers are slow to start.
"""

import os
import signal
import socket
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import gridlens as gl
from tests.scale.problems import contents, series

pytestmark = pytest.mark.filterwarnings("ignore::gridlens.GridlensWarning")

# The workers cannot import the tests, so what is sent to them is defined inside functions.


def killer(mark):
    class Killer(WorkerPlugin):
        """Kills the first worker to finish a second task, before it has told anyone."""

        name, done = "killer", 0

        def transition(self, key, start, finish, **details):
            self.done += start == "executing" and key.startswith("_run")
            if self.done == 2:
                try:
                    mark.touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    return Killer()


def poison():
    class Poison:
        """Ends each worker that opens it."""

        def __reduce__(self):
            return os._exit, (1,)

    return Poison()


@pytest.fixture
def client(tmp_path):
    settings = {
        "distributed.worker.profile.enabled": False,
        "temporary-directory": str(tmp_path),
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=0,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_nothing_is_lost_or_doubled_when_workers_die(client, tmp_path, monkeypatch):
    estimator, table, rows = series(310)
    net = gl.cases.load("campus31")
    rows[40] = float("nan")

    client.register_plugin(killer(tmp_path / "killed in the series"))
    counts = gl.stream(estimator, rows, tmp_path / "there", chunk=25, client=client)
    assert (tmp_path / "killed in the series").exists()
    assert counts == gl.stream(estimator, rows, tmp_path / "here", chunk=25)
    assert contents(tmp_path / "there") == contents(tmp_path / "here")

    client.register_plugin(killer(tmp_path / "killed in the trials"))
    study = gl.power_flow(net), gl.plans.scada(net), 1300
    there, here = gl.monte_carlo(*study, client=client.scheduler.address), gl.monte_carlo(*study)
    assert (tmp_path / "killed in the trials").exists()
    assert there.trials.equals(here.trials)
    assert there.buses.equals(here.buses)
    client.unregister_worker_plugin("killer")

    client.cluster.scheduler.allowed_failures = 0  # so that bystanders are blamed at once
    monkeypatch.chdir(tmp_path)
    gl.write_network(net, "net.json")
    feeders = {k: (net, table.assign(value=rows[k])) for k in range(38, 43)}
    feeders["file"] = Path("net.json"), table
    there = gl.estimate_fleet({"fatal": (net, poison())} | feeders, client=client)
    here = gl.estimate_fleet(feeders)
    assert there.feeders.status[0] == "crashed"
    assert there.feeders[1:].reset_index(drop=True).equals(here.feeders)
    assert here.feeders.status.value_counts().to_dict() == {"converged": 5, "not observable": 1}
    for name in ("buses", "branches", "loads"):
        assert getattr(there, name).equals(getattr(here, name))

    monkeypatch.setattr("gridlens._scale.workers.__version__", "0.0.1")
    with pytest.raises(gl.InputError, match=r"and the client 0\.0\.1"):
        gl.estimate_fleet(feeders, client=client)


def test_clients_that_lead_nowhere_are_refused():
    for client in ("", 8786):
        with pytest.raises(gl.InputError, match="a scheduler's address"):
            gl.estimate_fleet({}, client=client)
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(gl.InputError, match="no Dask scheduler"):
            gl.estimate_fleet({}, client=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
