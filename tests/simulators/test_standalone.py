"""The simulators in mosaik scenarios that are not ours."""

import json
import math
import subprocess
import sys
from pathlib import Path

import mosaik_api_v3
import pandas as pd
import pytest
from mosaik import AsyncWorld
from mosaik.starters import PythonStarter
from pytest import approx

from gridloop.model.errors import InputError
from gridloop.simulators import SIMULATORS
from tests.simulators.kit import bench, scenario

CONFIG = {name: {"python": path} for name, path in SIMULATORS.items()}


class Desk(mosaik_api_v3.Simulator):
    """Gives constants, or keeps what it is sent, through JSON as a remote simulator would."""

    def __init__(self, log=None, **values):
        model = {"public": True, "any_inputs": True, "params": [], "attrs": [*values]}
        super().__init__({"type": "time-based", "models": {"Desk": model}})
        self.log, self.values = log, values

    def create(self, num, model):
        return [{"eid": "desk", "type": model}]

    def step(self, time, inputs, max_advance):
        if inputs:
            row = {attr: next(iter(by.values())) for attr, by in inputs["desk"].items()}
            self.log.append(json.loads(json.dumps(row)))
        return time + 900

    def get_data(self, outputs):
        return {"desk": self.values}


async def desk(world, name, **params):
    return await (await world.start(PythonStarter(Desk, kwargs=params), name)).Desk()


async def alone(sim, model, params, inputs, outputs, steps=2):
    log = []
    async with AsyncWorld(CONFIG) as world:
        entity = await getattr(await world.start(sim), model)(**params)
        entity = entity.children[0] if entity.children else entity
        world.connect(await desk(world, "source", **inputs), entity, *inputs)
        world.connect(entity, await desk(world, "sink", log=log), *outputs)
        await world.run(until=900 * steps)
    return log


@pytest.mark.parametrize(
    ("sim", "model", "params", "inputs", "expected"),
    [
        ("loads", "Load", {}, {"demand_kw": 80, "served_set": 0.5}, {"p_kw": -40}),
        # Air at -3 °C puts the cells at 25 °C: standard test conditions.
        ("pv", "Pv", {"rated_kw": 100}, {"irradiance_w_m2": 1000, "temp_air_c": -3}, {"p_kw": 90}),
        (
            "wind",
            "Wind",
            {"rated_kw": 100, "hub_height_m": 10},
            {"wind_m_s": 9, "p_set_kw": 30},
            {"p_kw": 30, "available_kw": 100 * (9**3 - 3**3) / (12**3 - 3**3)},
        ),
        (
            "generators",
            "Chp",
            {"max_kw": 100, "ramp_kw_per_min": 2, "region": [[0, 0], [100, 150]], "min_up": "1h"},
            {"p_set_kw": 100, "heat_demand_kw": 500},
            {"p_kw": 60, "heat_kw": 90},
        ),
        (
            "generators",
            "Chp",
            {"max_kw": 100, "region": [[0, 0], [100, 150]], "heat_demand_kw": 70},
            {"p_set_kw": 100},
            {"heat_kw": 70},
        ),
        (
            "batteries",
            "Battery",
            {"capacity_kwh": 100, "max_kw": 20},
            {"p_set_kw": -50},
            {"p_kw": -20, "soc": 0.5 + 10 * 0.95 / 100},
        ),
    ],
)
async def test_a_device_runs_from_plain_parameters(sim, model, params, inputs, expected):
    assert (await alone(sim, model, params, inputs, expected))[-1] == approx(expected, rel=1e-3)


async def test_the_aggregator_draws_its_own_fleet():
    habit = {"arrival_hour": 0.5, "arrival_spread_h": 0, "stay_h": 9, "trip_km": 100}
    params = {"vehicles": 3, "habit": [habit | {"trip_sigma": 0}], "stations": [{"chargers": 2}]}
    log = await alone(
        "vehicles", "Fleet", params, {"p_set_kw": [-4, -8]}, ("total_kw", "soc", "queue"), steps=3
    )
    assert log[0] == {"total_kw": 0, "soc": [0, 0], "queue": 0}
    assert (log[2]["total_kw"], log[2]["queue"]) == (-12, 1)
    assert log[2]["soc"] == approx([0.45 + 0.93 / 40, 0.45 + 2 * 0.93 / 40])


async def test_the_grid_names_a_bus_that_it_does_not_have():
    async with AsyncWorld(CONFIG) as world:
        grid = await world.start("grid")
        await grid.Network(net="case33bw")
        await grid.Connection(bus="177")
        with pytest.raises(InputError, match='no bus "177"'):
            await world.run(until=1)


def test_the_example_couples_our_remote_pv_with_published_simulators(tmp_path):
    pytest.importorskip("mosaik_csv")
    example = Path(__file__).parents[2] / "examples" / "remote_mosaik.py"
    subprocess.run([sys.executable, example, tmp_path / "out.csv"], check=True, timeout=300)
    day = pd.read_csv(tmp_path / "out.csv").rename(columns=lambda name: name.rpartition("-")[2])
    assert len(day) == 24
    # Baran and Wu's published solution, before the sun is up.
    assert (day.loss_kw[0], day.vm_pu[0]) == approx((202.68, 0.91309), rel=1e-4)
    bright = day[day.ghi > 300]
    assert len(bright) > 3
    assert (bright.delivered_kw / bright.ghi).between(0.7, 0.92).all()
    assert (bright.vm_pu > 0.925).all()


class Stirling(mosaik_api_v3.Simulator):
    """Somebody else's CHP unit, which gives half of what it is told, and thrice that as heat."""

    def __init__(self):
        attrs = "p_set_kw p_kw low_kw high_kw delivered_kw heat_demand_kw heat_kw"
        model = {"public": True, "params": ["spec"], "attrs": attrs.split()}
        super().__init__({"type": "time-based", "models": {"Chp": model}})

    def init(self, sid, time_resolution, step_size, **others):
        self.step_size = step_size
        return self.meta

    def create(self, num, model, spec):
        return [{"eid": "unit", "type": model}]

    def step(self, time, inputs, max_advance):
        given = {attr: sum(by.values()) for attr, by in inputs["unit"].items()}
        p_kw = 0.0 if math.isnan(given["p_set_kw"]) else given["p_set_kw"] / 2
        self.values = given | {"p_kw": p_kw, "low_kw": p_kw, "high_kw": p_kw, "heat_kw": 3 * p_kw}
        return time + self.step_size

    def get_data(self, outputs):
        return {"unit": {attr: self.values[attr] for attr in outputs["unit"]}}


async def test_your_own_simulator_replaces_one_kind_in_the_plant(tmp_path, monkeypatch):
    monkeypatch.setitem(SIMULATORS, "chp", f"{__name__}:Stirling")
    unit = {"name": "diesel", "bus": "a", "max_kw": 100}
    chp = unit | {"name": "chp", "region": [[0, 0], [100, 100]], "heat_demand_kw": 200}
    async with bench(scenario(tmp_path, generator=[unit], chp=[chp])) as plant:
        await plant.step({"chp.p_set_kw": 80, "diesel.p_set_kw": 80})
        names = ("diesel.p_kw", "chp.p_kw", "chp.heat_kw", "chp.heat_demand_kw")
        assert [plant[name] for name in names] == [80, 40, 120, 200]
        assert plant.imbalance_kw() == approx(0, abs=1e-3)
