import csv
import json
import math
import signal
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from gridloop import InputError, open_run
from gridloop.cli import app
from gridloop.runner import replay
from tests.processes import free_port, gridloop, started, until
from tests.sites import write_small

CONTRACT = {
    "total_cost", "loss_kwh", "co2_kg", "peak_import_kw", "vm_min_pu", "vm_max_pu",
    "voltage_violation_steps", "overload_steps", "ev_requested_kwh", "ev_unmet_kwh",
    "ev_unreachable_kwh", "v2g_kwh", "load_shed_kwh", "intervals", "missed_deadlines",
}  # fmt: skip


def invoke(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_help_imports_nothing_heavy():
    program = (
        "import sys; from gridloop.cli import app; app(['--help'], standalone_mode=False); "
        "print(*sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    heavy = {"numpy", "numba", "pandas", "pandapower", "mosaik", "pvlib", "pydantic", "scipy"}
    assert "gridloop.cli.running" in output
    assert not (heavy | {"pymodbus", "aiomqtt", "highspy", "plotly"}) & set(output.split())


def test_run_prints_only_its_summary_and_fills_its_folder(tmp_path):
    result = gridloop("run", write_small(tmp_path), "--link", "mqtt", "--json", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout).keys() >= CONTRACT
    (folder,) = (tmp_path / "runs").iterdir()
    assert {"run.sqlite", "summary.json", "report.html"} <= {p.name for p in folder.iterdir()}


def test_three_mistakes_are_reported_at_once(tmp_path):
    mistakes = {"pv.pv.bus": "yart", "fleet.vehicles": "many", "grid.vm_mim_pu": 0.9}
    result = gridloop("check", write_small(tmp_path, mistakes))
    assert (result.returncode, result.stdout) == (2, "")
    places = sorted(line.split(": ")[1] for line in result.stderr.splitlines())
    assert places == ["fleet.vehicles", "grid.vm_mim_pu", "pv[0].bus"]


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_leaves_a_run_that_opens(tmp_path):
    out = tmp_path / "run"
    with started("run", write_small(tmp_path), "--duration", "300d", "--out", out) as child:
        until((out / "resolved.toml").exists)
        until(lambda: open_run(out).summary["intervals"] > 2)
        child.send_signal(signal.SIGINT)
        _, errors = child.communicate(timeout=60)
    assert (child.returncode, "Traceback" in errors) == (130, False)
    assert open_run(out).summary["finished"] is False
    assert (out / "report.html").is_file()


def test_the_closing_table_sets_a_baseline_beside_the_run(tmp_path):
    out = tmp_path / "run"
    table = invoke("run", write_small(tmp_path), "--baseline", "uncoordinated", "--out", out)
    summary = open_run(out).summary
    costs = [f"{cost:,.2f}" for cost in (summary["total_cost"], summary["baseline"]["total_cost"])]
    assert next(row for row in table.splitlines() if "Total cost" in row).split()[-2:] == costs
    assert "All 16 ticks" in invoke("replay", out)


def test_compare_and_plan_give_their_json(tmp_path):
    path = write_small(tmp_path)
    compared = invoke(
        "compare", path, "--strategies", "gwo, least-laxity", "--out", tmp_path / "c", "--json"
    )
    assert list(json.loads(compared)) == ["gwo", "least-laxity"]
    plan = json.loads(invoke("plan", path, "--at", "6:45", "--set", "fleet.vehicles=3", "--json"))
    assert plan["lower_bound"] <= plan["objective"]
    assert (plan["vehicles"], plan["gap"] >= 0, plan["solve_s"] > 0) == (3, True, True)


def test_init_gives_a_scenario_that_checks_and_never_replaces_one(tmp_path):
    invoke("init", tmp_path, "--from", "microgrid37-island")
    assert json.loads(invoke("check", tmp_path, "--json"))["chargers"] == 30
    with pytest.raises(InputError, match="already exists"):
        invoke("init", tmp_path)


def test_the_signal_list_keeps_a_formula_as_text(tmp_path):
    path = write_small(tmp_path, {"pv.pv.name": "=1+1"})
    listed = json.loads(
        invoke("points", path, "--link", "modbus", "--csv", tmp_path / "p.csv", "--json")
    )
    assert listed[0].keys() >= {
        "name",
        "unit",
        "direction",
        "type",
        "unit_id",
        "table",
        "address",
        "scale",
    }
    with (tmp_path / "p.csv").open(encoding="utf-8-sig") as file:
        assert "'=1+1.p_kw" in [row["name"] for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["run", "microgrid36"], 'Did you mean "microgrid37"'),
        (["run", "SMALL", "--strategy", "pso-gow"], 'Did you mean "pso-gwo"'),
        (["run", "SMALL", "--link", "mqt"], 'Did you mean "mqtt"'),
        (["run", "SMALL", "--duration", "6"], "number and its unit"),
        (["run", "SMALL", "--set", "fleet"], "KEY=VALUE"),
        (["run", "SMALL", "--set", "pv.sun.rated_kw=1"], "no entry"),
        (["run", "SMALL", "--out", "SMALL"], "another folder"),
        (["run", "SMALL", "--set=controller.clock=wall", "--speed=60", "--out=x"], "one speed"),
        (["plan", "SMALL", "--at", "25:00"], "18:30"),
        (["emulate", "SMALL", "--link", "loopback"], "needs a wire"),
        (["init", "new", "--from", "feeder33", "--network", "cigre_lv"], "not both"),
        (["points", "SMALL", "--csv", "SMALL"], "--overwrite"),
        (["replay", "nowhere"], "no run.sqlite"),
    ],
)
def test_bad_options_say_what_to_do(tmp_path, monkeypatch, arguments, remedy):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=remedy):
        invoke(*(write_small(tmp_path) if word == "SMALL" else word for word in arguments))
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("option", ["--speed=nan", "--speed=0", "--port=65536", "--live=-1"])
def test_a_number_out_of_range_is_refused(option):
    result = CliRunner().invoke(app, ["run", "microgrid37", option])
    assert (result.exit_code, "give a number" in result.output) == (2, True)


def test_control_says_where_it_records_and_that_it_resumed(tmp_path):
    line = ["control", str(write_small(tmp_path)), "--link", "loopback", "--speed", "900"]
    line += ["--duration", "15min", "--dry-run", "--out", str(tmp_path / "run")]
    first, second = (CliRunner().invoke(app, line, catch_exceptions=False) for _ in range(2))
    assert f"Recording in {tmp_path / 'run'}" in first.stderr
    assert f"Resumed {tmp_path / 'run'}" in second.stderr
    assert "A dry run writes nothing" in first.stdout


def test_a_remark_on_a_file_is_made_once(tmp_path):
    records = "arrival,departure,energy (kWh)\n2025-06-01 07:00,2025-06-01 09:00,5\n"
    (tmp_path / "s.csv").write_text(records + "2025-06-01 08:00,NA,5\n", encoding="utf-8")
    path = write_small(
        tmp_path, {"fleet": {"records": {"file": "s.csv"}}, "time.duration": "15min"}
    )
    study = tmp_path / "study.toml"
    design = f'version = 1\nscenario = "{path.name}"\nseeds = 1\nstrategies = ["uncoordinated"]\n'
    study.write_text(design + '[sweep]\n"fleet.v2g_share" = [0, 1]\n', encoding="utf-8")
    line = ["study", str(study), "--workers", "0", "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.stderr.count(f"{tmp_path / 's.csv'}: 1 skipped") == 1


def test_replay_shows_a_setpoint_that_was_not_sent_in_words(monkeypatch):
    found = replay.Replay(1, 1, [replay.Difference("chp.p_set_kw", "kW", 1, 0, 0, math.nan, 7)], [])
    monkeypatch.setattr(replay, "replay", lambda *_, **__: found)
    assert invoke("replay", "run").split()[-4:] == ["not", "sent", "7", "kW"]


def test_probe_does_not_bury_a_hint_under_points_that_are_not_mapped(tmp_path):
    link = {"port": free_port(), "handshake": False, "unmapped": "ignore"}
    path = write_small(tmp_path, {"links.modbus": link | {"map": {"grid.p_kw": {"address": 0}}}})
    with started("emulate", path) as plant:
        assert "Serving" in plant.stdout.readline()
        everything, doubts, _ = invoke("probe", path).split("\n\n")
    assert f"and {everything.count('missing') - 1} more" in doubts
    assert doubts.count("It is not in the map.") == 1
