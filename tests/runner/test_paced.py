"""The controller and the emulator on the wall clock, as separate processes."""

import json
import signal
import sys

import psutil
import pytest
from pymodbus.client import ModbusTcpClient

from gridloop import InputError, open_run
from tests.processes import free_port, gridloop, started, until
from tests.runner.test_runs import write_prices
from tests.sites import write_small

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals"),
    pytest.mark.xdist_group("paced"),
]

#: The battery discharges throughout, since the price is high now and low later. The devices'
#: own timeout is long, so only a command can explain a stop.
LAB = {"controller.tick": "50ms", "battery.battery.max_kw": 10, "plant.timeout": "1h"}


class Lab:
    def __init__(self, folder):
        self.path, self.port = write_small(folder, LAB), free_port()
        points = json.loads(gridloop("points", self.path, "--link", "modbus", "--json").stdout)
        self.points = {point["name"]: point for point in points}

    def control(self, out, *more):
        return ("control", self.path, "--link", "modbus", "--port", self.port, "--out", out, *more)

    def read(self, name):
        point = self.points[name]
        with ModbusTcpClient("127.0.0.1", port=self.port, timeout=30) as client:
            reply = client.read_input_registers(
                point["address"], count=2, device_id=point["unit_id"]
            )
            return client.convert_from_registers(reply.registers, client.DATATYPE.FLOAT32)

    def discharging(self):
        return self.read("battery.p_kw") > 9


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("lab"))
    with started(
        "emulate", lab.path, "--link", "modbus", "--port", lab.port, "--speed", 5
    ) as plant:
        assert "Serving" in plant.stdout.readline(), plant.stderr.read()
        yield lab
        plant.terminate()
        assert plant.wait(60) == 0


def recorded(folder, what):
    try:
        return list(getattr(open_run(folder), what)())
    except InputError:
        return []


def test_a_dry_run_plans_and_writes_nothing(lab, tmp_path):
    with started(*lab.control(tmp_path, "--dry-run")):
        until(lambda: recorded(tmp_path, "decisions") and len(recorded(tmp_path, "ticks")) > 40)
        assert open_run(tmp_path).setpoints()["battery.p_set_kw"].max() == pytest.approx(10)
        assert lab.read("battery.p_kw") == 0


def test_signals_leave_the_plant_safe_and_a_restart_resumes(lab, tmp_path):
    summaries = []
    for number in (signal.SIGTERM, signal.SIGINT):
        with started(*lab.control(tmp_path, "--duration", "forever", "--json")) as controller:
            until(lab.discharging)
            if number == signal.SIGTERM:
                second = gridloop(*lab.control(tmp_path))
                assert (second.returncode, "in use" in second.stderr) == (2, True)
            (worker,) = psutil.Process(controller.pid).children()
            controller.send_signal(number)
            output, errors = controller.communicate(timeout=60)
        assert (controller.returncode, "Traceback" in errors) == (0, False)
        assert not worker.is_running()
        until(lambda: lab.read("battery.p_kw") == 0)
        summaries.append(json.loads(output))
    assert summaries[1]["steps"] > summaries[0]["steps"]
    assert len(recorded(tmp_path, "decisions")) == summaries[1]["intervals"]


def test_new_prices_are_used_and_neither_a_bad_file_nor_a_dead_planner_stops_control(lab, tmp_path):
    prices, out = tmp_path / "prices.csv", tmp_path / "run"
    write_prices(prices, [0.3 if hour < 9 else 0.1 for hour in range(24)])
    series = f"series.price={{file='{prices}'}}"

    def alarms():
        return {event.kind for event in recorded(out, "events") if event.level == "alarm"}

    # A run without end starts, although the prices do not cover the scenario's duration.
    endless = ("--duration", "forever", "--set", "time.duration=2d")
    with started(*lab.control(out, "--set", series, *endless)) as controller:
        until(lab.discharging)
        prices.write_text("half a fi")
        until(lambda: "inputs" in alarms())
        (worker,) = psutil.Process(controller.pid).children()
        worker.kill()
        assert lab.discharging()
        write_prices(prices, [0.01 if hour < 9 else 0.9 for hour in range(24)])
        until(lambda: "plan" in alarms())
        until(lambda: lab.read("battery.p_kw") < -9)
        controller.terminate()
        controller.wait(60)


def test_one_device_can_be_real_while_the_rest_are_simulated(lab, tmp_path):
    real = {"links.modbus": {"real": True, "port": lab.port}, "battery.battery.link": "modbus"}
    # The other process serves the whole site, so the battery's addresses are taken from its list.
    real["links.modbus"]["map"] = {
        name: {key: point[key] for key in ("address", "table", "type", "unit_id")}
        for name, point in lab.points.items()
        if name.startswith(("battery.", "plant.", "controller."))
    }
    path, out = write_small(tmp_path, LAB | real), tmp_path / "run"
    with started("run", path, "--out", out) as controller:
        until(lab.discharging)
        ticks = len(recorded(out, "ticks"))
        until(lambda: len(recorded(out, "ticks")) > ticks + 60)
        controller.terminate()
        controller.wait(60)
    last = open_run(out).measurements().iloc[-20:].median()
    assert last["battery.p_kw"] == pytest.approx(10)
    assert last.filter(regex=r"\.p_kw$").sum() == pytest.approx(last["grid.loss_kw"], abs=0.1)


def test_a_resumed_run_never_goes_back_to_the_time_of_a_restarted_plant(lab, tmp_path):
    def control(*more):
        return gridloop(*lab.control(tmp_path, "--duration", "2s", *more)).returncode

    assert control("--set", "controller.clock=elapsed", "--set", "time.start=2025-06-09T06:00") == 0
    assert control() == 0
    times_s = [tick.measured.time_s for tick in recorded(tmp_path, "ticks")]
    assert times_s == sorted(times_s)


def test_a_plant_with_another_signal_list_is_not_written_to(lab, tmp_path):
    other = ("--set", "station.depot.chargers=3")
    result = gridloop(*lab.control(tmp_path, *other))
    assert (result.returncode, "another list of signals" in result.stderr) == (1, True)
    rows = json.loads(gridloop("probe", lab.path, "--port", lab.port, *other, "--json").stdout)
    assert next(row for row in rows if row["name"] == "plant.layout")["status"] == "suspect"


def test_an_absent_plant_is_a_clear_error(tmp_path):
    port = free_port()
    result = gridloop("control", write_small(tmp_path), "--port", port, "--out", tmp_path / "run")
    assert (result.returncode, str(port) in result.stderr) == (1, True)
    assert "Traceback" not in result.stderr
