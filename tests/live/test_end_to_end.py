"""From meters' frames to stored estimates, on real RabbitMQ and PostgreSQL."""

import json
import socket
from contextlib import ExitStack, contextmanager

import pika
import psycopg
import pytest

import gridlens as gl
from gridlens._live.config import read_config
from gridlens._live.connections import open_database
from gridlens._live.inputs.json_messages import encode_json
from gridlens._live.inputs.simulated import SimulatedJsonMeters
from gridlens._live.storage import schema
from tests.live.feeding import (
    START,
    WINDOW,
    assert_tracked,
    feeder_table,
    messages,
    simulated,
    stored,
)
from tests.live.processes import Running, write_config
from tests.live.servers import LOOPBACK, PASSWORD, free_ports, wait_until

CAMPUS = gl.cases.load("campus31")
PHASE = 2  # windows that are sent together. Two phases may arrive in any order.


def closing(step):
    """A reading that closes the windows before `step`, and is in none of them."""
    time_s = (START + (step + 2 * PHASE) * WINDOW) / 1e6
    return json.dumps({"Meter": "clock", "Type": "PMU", "Time": time_s, "VB_MAG": 1}).encode()


def feeder(name):
    table = feeder_table(name, lateness_s=2 * PHASE * WINDOW / 1e6, alarm_windows=1, silent_s=0)
    table["meters"].append({"name": "clock", "element": "bus.1", "type": "pmu"})
    return table


@pytest.fixture
def ask(postgres, postgres_server):
    """The one value of a query, on a connection that is opened again if the server was killed."""
    connections = [postgres_server.connect(postgres["name"])]

    def ask(sql):
        try:
            return connections[-1].execute(sql).fetchone()[0]
        except psycopg.OperationalError:
            connections.append(postgres_server.connect(postgres["name"]))
            return connections[-1].execute(sql).fetchone()[0]

    yield ask
    connections[-1].close()


def wait_for_windows(ask, count):
    wait_until(lambda: ask("SELECT count(*) FROM windows") >= count, "the estimates")


def publish(rabbit_server, prefix, bodies):
    """As another program would, with each message confirmed."""
    with rabbit_server.connect() as connection:
        channel = connection.channel()
        channel.confirm_delivery()
        for body in bodies:
            persistent = pika.BasicProperties(delivery_mode=2)
            channel.basic_publish(f"{prefix}.readings", "", body, persistent, mandatory=True)


def test_stored_and_published_estimates_are_those_of_track(
    tmp_path, rabbit, postgres, rabbit_server, postgres_server, ask
):
    (port,), day = free_ports(1), simulated(8)
    path = write_config(
        tmp_path,
        feeder("east"),
        feeder("west"),
        inputs=[{"protocol": "json", "port": port}],
        broker=rabbit | {"port": rabbit_server.tls_port, "ca_file": str(rabbit_server.ca_file)},
        database=postgres | {"ca_file": str(postgres_server.ca_file)},
    )
    config = read_config(path)
    with Running(tmp_path / "log", path) as monitor, rabbit_server.connect() as connection:
        monitor.wait_until_running()
        channel = connection.channel()
        queue = channel.queue_declare("", exclusive=True).method.queue
        channel.queue_bind(queue, f"{rabbit['prefix']}.results", "*.east")
        with SimulatedJsonMeters(port) as meters:
            for samples in messages(day):
                meters.send(samples)
        count = 2 * sum(map(len, messages(day)))
        wait_until(lambda: ask("SELECT count(*) FROM readings") == count, "the readings")
        with socket.create_connection((LOOPBACK, port)) as connection:
            connection.sendall(closing(8) + b"\nnot a message\n")
        wait_for_windows(ask, 16)
        wait_until(lambda: ask("SELECT count(*) FROM set_aside"), "the refusal")
        assert ask(
            "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) "
            "WHERE application_name = 'gridlens'"
        )
        assert monitor.stop() == 0
        published = []
        while (delivery := channel.basic_get(queue, auto_ack=True))[0]:
            published.append((delivery[0].routing_key, json.loads(delivery[2])))
    assert PASSWORD not in monitor.output
    assert "Traceback" not in monitor.output

    series = gl.track(CAMPUS, day)
    with open_database(config.database) as database:
        for name in ("east", "west"):
            assert_tracked(database, series, name)
        alarms = stored(database, schema.ALARMS, "feeder = 'east'")
    estimates = [body for key, body in published if key == "estimates.east"]
    assert [body["time_us"] for body in estimates] == [START + k * WINDOW for k in range(8)]
    sizes = [row["vm_pu"] for body in estimates for row in body["voltages"]]
    assert sizes == pytest.approx(series.buses["vm_pu"].tolist(), abs=1e-8)
    raised = {body["subject"] for key, body in published if key == "alarms.east"}
    assert "13" in raised
    assert raised == set(alarms["subject"])


def test_killing_any_stage_or_server_loses_and_doubles_nothing(
    tmp_path, rabbit, postgres, rabbit_server, postgres_server, ask
):
    """Each kill falls while a transaction is half done, which a lock on its last table ensures."""
    (port,), day = free_ports(1), simulated(7 * PHASE)
    inputs = [{"protocol": "json", "port": port}]
    path = write_config(tmp_path, feeder("campus"), inputs=inputs, broker=rabbit, database=postgres)
    config, phases = (
        read_config(path),
        [messages(rows) for _, rows in day.groupby(day["step"] // PHASE)],
    )

    def send_by_ingest(phase):
        with SimulatedJsonMeters(port) as meters:
            for samples in phases[phase]:
                if samples[0].meter != "pmu":
                    meters.send(samples)

    def send_by_broker(phase):
        bodies = [encode_json(samples) for samples in phases[phase] if samples[0].meter == "pmu"]
        publish(rabbit_server, rabbit["prefix"], bodies)

    def send(phase):
        send_by_ingest(phase)
        send_by_broker(phase)

    def wait_for_readings(phase):
        count = sum(len(samples) for sent in phases[: phase + 1] for samples in sent)
        wait_until(lambda: ask("SELECT count(*) FROM readings") >= count, "the readings")

    @contextmanager
    def stuck_at(table, phase):
        locker = postgres_server.connect(postgres["name"])
        locker.execute(f"BEGIN; LOCK TABLE {table} IN EXCLUSIVE MODE")
        send(phase)
        waiting = (
            f"SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = '{table}'::regclass"
        )
        wait_until(lambda: ask(waiting), f"a write to {table}")
        yield
        locker.close()

    with ExitStack() as stack:

        def start(*stages):
            arguments = [f"--stage={stage}" for stage in stages]
            return stack.enter_context(Running(tmp_path / stages[0], path, *arguments))

        ingest, store, worker = start("ingest"), start("store"), start("estimate", "retain", "web")
        for process in (ingest, store, worker):
            process.wait_until_running()
        send(0)
        wait_for_readings(0)

        with stuck_at("meters", 1):
            store.kill()
        store.start()
        wait_for_readings(1)

        with stuck_at("windows", 2):
            worker.kill()
        worker.start()
        wait_for_readings(2)

        # What ingest holds is not confirmed, so meters must send it again.
        send(3)
        ingest.kill()
        ingest.start()
        ingest.wait_until_running()
        send_by_ingest(3)
        wait_for_readings(3)
        worker.wait_until_running()

        with stuck_at("meters", 4):
            rabbit_server.kill()
        send_by_ingest(5)
        rabbit_server.start()
        wait_until(lambda: "working again" in ingest.output, "ingest")
        send_by_broker(5)
        wait_for_readings(5)

        with stuck_at("meters", 6):
            postgres_server.kill()
        postgres_server.start()
        wait_for_readings(6)
        publish(rabbit_server, rabbit["prefix"], [closing(7 * PHASE)])
        wait_for_windows(ask, 7 * PHASE)
        for process in (ingest, store, worker):
            assert process.stop() == 0
            assert "Traceback" not in process.output
            assert PASSWORD not in process.output

    with open_database(config.database) as database:
        readings = stored(database, schema.READINGS, "meter <> 'clock'")
        meters = stored(database, schema.METERS, "meter <> 'clock'")
        sent = sorted(
            (s.time_us, s.meter, s.channel, s.value) for p in phases for m in p for s in m
        )
        assert list(readings.loc[:, "time_us":"value"].itertuples(index=False)) == sent
        assert meters["readings"].sum() == len(sent)
        assert meters["repeated"].sum() > 0
        assert_tracked(database, gl.track(CAMPUS, day), resumed=True)
