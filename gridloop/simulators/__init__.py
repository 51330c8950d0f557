"""The simulated plant: mosaik simulators, and the world that couples them."""

#: Where each simulator is, as the "python" entry of a mosaik configuration names it.
#: An entry named after a kind of device, such as "pv", takes that kind from its family's simulator.
SIMULATORS = {
    "grid": "gridloop.simulators.grid:GridSim",
    "loads": "gridloop.simulators.devices:LoadSim",
    "pv": "gridloop.simulators.devices:PvSim",
    "wind": "gridloop.simulators.devices:WindSim",
    "renewables": "gridloop.simulators.devices:RenewableSim",
    "generators": "gridloop.simulators.devices:GeneratorSim",
    "batteries": "gridloop.simulators.devices:BatterySim",
    "vehicles": "gridloop.simulators.aggregator:AggregatorSim",
}
