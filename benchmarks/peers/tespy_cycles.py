"""TESPy solves 1,000 isobutane cycles, each starting warm from the one before."""

import json
import time

import numpy as np
from tespy.components import CycleCloser, Pump, SimpleHeatExchanger, Turbine
from tespy.connections import Connection
from tespy.networks import Network

network = Network(iterinfo=False)
closer, expander, pump = CycleCloser("closer"), Turbine("expander"), Pump("pump")
condenser, evaporator = SimpleHeatExchanger("condenser"), SimpleHeatExchanger("boiler")
parts = [closer, expander, condenser, pump, evaporator]
pipes = [Connection(a, "out1", b, "in1") for a, b in zip(parts, [*parts[1:], closer], strict=True)]
network.add_conns(*pipes)
for machine in (expander, pump):
    machine.set_attr(eta_s=0.8)
for exchanger in (condenser, evaporator):
    exchanger.set_attr(pr=1)
pipes[0].set_attr(fluid={"Isobutane": 1}, m=1, x=1)
pipes[2].set_attr(T=288.15, x=0)


def solve_efficiency(evaporation):
    pipes[0].set_attr(T=evaporation + 273.15)
    network.solve("design")
    network.assert_convergence()
    return -(expander.P.val + pump.P.val) / evaporator.Q.val


solve_efficiency(60)
start = time.perf_counter()
efficiencies = [solve_efficiency(evaporation) for evaporation in np.linspace(60, 120, 1000)]
print(
    json.dumps({"seconds": time.perf_counter() - start, "mean_efficiency": np.mean(efficiencies)})
)
