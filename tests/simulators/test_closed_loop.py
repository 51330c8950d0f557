"""Whole runs, with the planner, on the islanded and the unbalanced plant."""

import numpy as np
import pytest
from pytest import approx

import gridloop
from tests.simulators.kit import BATTERY, CLASSES, DC, PV, outage, scenario


def closings(readings):
    """The gaps across the breaker just before each time that it closed onto a live island."""
    closes = readings["island.breaker_closed"].diff().shift(-1) == 1
    gaps = ["island.angle_deg", "island.slip_hz", "island.voltage_gap_pu"]
    return readings.loc[closes & (readings["island.energised"] == 1), gaps].abs().to_numpy()


def test_the_bundled_island_keeps_its_critical_load_through_the_outage(tmp_path):
    run = gridloop.run("microgrid37-island", out=tmp_path, duration="15h")
    summary, readings = run.summary, run.measurements()
    assert summary["islanded_s"] >= 3 * 3600
    assert summary["load_shed_kwh"] > 0, "supply is short, so priorities are put to the test"
    for key in (
        "critical_load_shed_kwh",
        "blackout_s",
        "voltage_violation_steps",
        "overload_steps",
    ):
        assert summary[key] == approx(0, abs=1e-3), key
    fed_kw = readings.filter(regex=r"\.p_kw$").drop(columns="dc.p_kw").sum(axis=1)
    assert (fed_kw - readings.filter(regex=r"\.loss_kw$").sum(axis=1)).abs().max() < 0.01
    assert closings(readings).shape == (1, 3)
    assert (closings(readings) <= [10, 0.1, 0.03]).all()


def test_a_day_on_the_unbalanced_feeder_keeps_every_phase_within_limits(tmp_path):
    pytest.importorskip("opendssdirect")
    run = gridloop.run("microgrid37", out=tmp_path, overrides={"plant.feeder": "ieee37"})
    readings = run.measurements().iloc[1:]  # The first row is from before the controller acts.
    lowest, highest = readings.filter(like="vm_min_pu"), readings.filter(like="vm_max_pu")
    assert (highest.to_numpy() - lowest.to_numpy()).max() > 0.015
    assert lowest.min(axis=None) >= 0.95
    assert highest.max(axis=None) <= 1.05
    assert readings.filter(like="loading_pct").max(axis=None) <= 100


@pytest.mark.parametrize("link", ["modbus", "mqtt", "gtnet"])
def test_a_blackout_is_reported_black_started_and_reconnected_over_the_wire(tmp_path, link):
    scenario(
        tmp_path,
        island={"former": "battery"},
        battery=[BATTERY | {"max_kw": 150}],
        load=CLASSES,
        fault=[outage("30min", "1h")],
        controller={"strategy": "relaxed", "horizon": "2h"},
    )
    run = gridloop.run(
        tmp_path / "scenario.toml", out=tmp_path / "run", link=link, duration="150min"
    )
    modes = list(dict.fromkeys(tick.mode for tick in run.ticks()))
    assert modes == ["connected", "black-start", "islanded", "synchronising", "closing"]
    assert run.summary["blackout_s"] > 0
    assert any(event.level == "alarm" and event.kind == "blackout" for event in run.events())
    assert run.summary["critical_load_shed_kwh"] == approx(0, abs=0.01)
    assert run.measurements()["island.breaker_closed"].iloc[-1] == 1


@pytest.mark.parametrize("hz", [50, 60])
def test_the_averaged_plant_islands_and_resynchronises_over_modbus(tmp_path, hz):
    scenario(
        tmp_path,
        time={"start": "2025-01-06T00:00:00", "duration": "16s", "step": "100ms"},
        island={"former": "battery", "frequency_hz": hz},
        battery=[BATTERY],
        dc_grid=[DC],
        pv=[PV],
        load=CLASSES,
        fault=[outage("1s", "4s")],
        controller={"strategy": "relaxed", "horizon": "2h"},
        plant={"converters": {"model": "auto"}},
    )
    run = gridloop.run(tmp_path / "scenario.toml", out=tmp_path / "run", link="modbus")
    readings = run.measurements()
    assert 0.95 * hz < readings["island.frequency_hz"].min() < hz - 0.2
    assert readings["island.angle_deg"].abs().max() > 90
    assert np.allclose(readings["critical.p_kw"], -100, atol=0.01)
    assert closings(readings).shape == (1, 3)
    assert (closings(readings) <= [5, 0.05, 0.015]).all()
