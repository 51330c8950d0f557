import csv
import sqlite3
import subprocess
import sys
import threading
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest

import gridloop
from gridloop import InputError, LinkError
from gridloop.studies import execution
from gridloop.studies.design import locate, read_study
from gridloop.studies.statistics import hosting_capacity, interval
from tests.processes import free_port
from tests.runner.test_runs import write_prices
from tests.sites import write_small

STUDY = """
version = 1
scenario = "small.toml"
seeds = 2
strategies = ["relaxed", "uncoordinated"]
set.time.duration = "2h"
sweep.fleet.vehicles = [2, 4]
"""


@pytest.fixture
def design(tmp_path):
    write_prices(tmp_path / "prices.csv", [0.1 + hour / 100 for hour in range(24)])
    write_small(tmp_path, {"series.price": {"file": "prices.csv"}})
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_the_interval_is_students():
    # t(0.975, 4) = 2.776 in the tables, and the standard error is √0.5.
    assert interval([1, 2, 3, 4, 5]) == pytest.approx({"mean": 3, "half_width": 1.963}, abs=1e-3)
    assert interval([7, None]) == {"mean": 7, "half_width": None}


def test_capacity_ends_below_the_first_level_at_which_any_seed_fails():
    table = {"a": [0, 0, 0, 1, 0, 0], "b": [0] * 6, "c": [1, 0, 0, 0, 0, 0]}
    outcomes = [
        ({"strategy": name, "n": level}, {"bad": bad})
        for name, row in table.items()
        for level, bad in zip([10, 10, 20, 20, 30, 30], row, strict=True)
    ]
    found = hosting_capacity(outcomes, "n", {"bad": 0})
    assert [(f["capacity"], f["at_least"]) for f in found] == [
        (10, False),
        (30, True),
        (None, False),
    ]


def test_an_interrupted_study_resumes_and_changed_inputs_are_run_again(design, tmp_path):
    def interrupt(share):
        if share > 0.3:
            raise KeyboardInterrupt

    out = tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        gridloop.study(design, out=out, workers=0, progress=interrupt)
    result = gridloop.study(design, out=out, workers=0)
    assert (result["runs"], result["resumed"], len(result["groups"])) == (8, 3, 4)

    alone = gridloop.run(
        tmp_path / "small.toml", strategy="uncoordinated", seed=1, duration="2h", out=tmp_path / "r"
    )
    with (out / "runs.csv").open(encoding="utf-8-sig") as file:
        assert float(list(csv.DictReader(file))[-1]["total_cost"]) == alone.summary["total_cost"]

    before = {case.key for case in read_study(design)[1]}
    write_prices(tmp_path / "prices.csv", [0.2] * 24)
    assert not before & {case.key for case in read_study(design)[1]}

    with closing(sqlite3.connect(out / "study.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="newer"):
        gridloop.study(design, out=out, workers=0)


def test_a_cluster_that_loses_a_worker_gives_the_serial_results(design, tmp_path):
    serial = gridloop.study(design, out=tmp_path / "serial", workers=0)
    port = free_port()
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *local]
            child = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(child.kill)
            return child

        start("scheduler", "--port", str(port))
        workers = [start("worker", address, "--no-nanny", "--nthreads", "1") for _ in range(2)]

        def sabotage(share):
            (tmp_path / "prices.csv").unlink(missing_ok=True)  # No worker can read our disk now.
            assert workers[1].poll() is None, "without any worker the study would wait for ever"
            if share >= 0.25:
                workers[0].kill()

        spread = gridloop.study(design, out=tmp_path / "dask", scheduler=address, progress=sabotage)
        assert workers[0].wait(10) != 0
    assert (spread["failed"], spread["groups"]) == ([], serial["groups"])


def test_all_of_a_studys_mistakes_come_before_any_run(design):
    design.write_text(STUDY.replace("relaxed", "relaxd").replace("[2, 4]", "2"))
    with pytest.raises(InputError) as caught:
        gridloop.study(design)
    assert [problem.split(": ")[1] for problem in caught.value.problems] == [
        "sweep.fleet.vehicles",
        "strategies",
    ]


def test_the_bundled_study_is_valid():
    study, cases = read_study(locate("hosting-capacity"))
    assert len(cases) == 3 * 3 * len(study.sweep["fleet.vehicles"])


def test_a_cluster_without_workers_is_named_and_so_is_its_loss(design, tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(execution, "CONNECT_S", 3)
    options = {"processes": False, "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=0, host="127.0.0.1", **options) as cluster:
        warnings = []

        def close_soon(*words):
            warnings.append(words[0])
            threading.Timer(0.5, cluster.close).start()

        monkeypatch.setattr(execution.log, "warning", close_soon)
        with pytest.raises(LinkError, match="resumes"):
            gridloop.study(design, out=tmp_path / "out", scheduler=cluster.scheduler_address)
    assert "no workers" in warnings[0]


def test_a_worker_with_another_gridloop_gives_no_result(design):
    parcel = replace(read_study(design)[1][0].parcel, version="0.0.1")
    assert "0.0.1" in execution.run_case(parcel, "relaxed", 0)


@pytest.mark.parametrize("lost", [False, True])
def test_the_scheduler_holds_few_runs_at_a_time(design, monkeypatch, lost):
    from distributed import LocalCluster

    design.write_text(STUDY.replace("seeds = 2", "seeds = 10"))
    # Runs that a worker refuses are quick.
    cases = [replace(c, parcel=replace(c.parcel, version="0.0.1")) for c in read_study(design)[1]]
    monkeypatch.setattr(execution, "CONNECT_S", 3)
    options = {"processes": False, "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **options) as cluster:
        runs = execution.run_on_dask(cases, cluster.scheduler_address, None)
        finished = [next(runs)]
        assert len(cluster.scheduler.tasks) <= 3
        if lost:
            cluster.close()
            with pytest.raises(LinkError, match="resumes"):
                list(runs)
        else:
            finished += runs
            assert sorted(case.key for case, _ in finished) == sorted(case.key for case in cases)


def test_a_wrong_metric_is_refused_before_anything_runs(design, tmp_path):
    design.write_text(f'{STUDY}metrics = ["mean_gap", "vm_min_pu", "v2g_kw"]')
    with pytest.raises(InputError) as caught:
        gridloop.study(design, out=tmp_path / "out", workers=0)
    (problem,) = caught.value.problems
    assert problem.endswith('metrics: a summary has no number "v2g_kw". Did you mean "v2g_kwh"?')
    assert not (tmp_path / "out").exists()
