"""TESPy solves cycles with subcooling and pressure drops: tests/data/tespy_cycles_losses.csv."""

from itertools import product

from CoolProp.CoolProp import PropsSI
from tespy.components import CycleCloser, HeatExchanger, Pump, SimpleHeatExchanger, Turbine
from tespy.connections import Connection, Ref
from tespy.networks import Network

ZERO_CELSIUS, BAR = 273.15, 1e5
EXPANDER, PUMP = 0.7, 0.6
# Fluid, evaporation and condensation in °C.
CYCLES = [("Isobutane", 90, 15), ("R245fa", 110, 30), ("Isopentane", 130, 35), ("Toluene", 220, 70)]
# Subcooling in K, and the fractions of their pressure that evaporator and condenser lose.
LOSSES = [(5, 0.03, 0.08), (10, 0, 0), (0, 0.1, 0.02)]


def compute_saturation_pressure(fluid, temp):
    return PropsSI("P", "T", temp + ZERO_CELSIUS, "Q", 0, fluid)


def solve_cycle(fluid, evaporation, condensation, superheat, recuperator, subcooling, *drops):
    network = Network(iterinfo=False)
    closer, expander, pump = CycleCloser("closer"), Turbine("expander"), Pump("pump")
    condenser, evaporator = SimpleHeatExchanger("condenser"), SimpleHeatExchanger("boiler")
    exchanger = HeatExchanger("recuperator")
    live = Connection(closer, "out1", expander, "in1")
    exhaust = Connection(expander, "out1", exchanger, "in1")
    cooled = Connection(exchanger, "out1", condenser, "in1")
    pumped = Connection(pump, "out1", exchanger, "in2")
    liquid = Connection(condenser, "out1", pump, "in1")
    network.add_conns(
        live,
        exhaust,
        cooled,
        liquid,
        pumped,
        Connection(exchanger, "out2", evaporator, "in1"),
        Connection(evaporator, "out1", closer, "in1"),
    )
    expander.set_attr(eta_s=EXPANDER)
    pump.set_attr(eta_s=PUMP)
    evaporator.set_attr(pr=1 - drops[0])
    condenser.set_attr(pr=1 - drops[1])
    exchanger.set_attr(pr1=1, pr2=1, Q=0)
    live.set_attr(fluid={fluid: 1}, m=1, p=compute_saturation_pressure(fluid, evaporation))
    liquid.set_attr(p=compute_saturation_pressure(fluid, condensation))
    if superheat:
        live.set_attr(T=evaporation + superheat + ZERO_CELSIUS)
    else:
        live.set_attr(x=1)
    if subcooling:
        liquid.set_attr(T=condensation - subcooling + ZERO_CELSIUS)
    else:
        liquid.set_attr(x=0)
    network.solve("design")
    if recuperator:
        exchanger.set_attr(Q=None)
        dew_point, dew = PropsSI(["T", "H"], "P", exhaust.p.val, "Q", 1, fluid)
        if pumped.T.val > dew_point:
            exchanger.set_attr(eff_max=recuperator)
        else:
            # TESPy's largest heat would condense the exhaust. Ours ends at its dew point.
            cooled.set_attr(h=Ref(exhaust, 1 - recuperator, recuperator * dew))
        network.solve("design")
    network.assert_convergence()
    efficiency = -(expander.P.val + pump.P.val) / evaporator.Q.val
    return efficiency, live.p.val / BAR, exhaust.p.val / BAR, pump.P.val


print(
    "fluid,evaporation,condensation,superheat,recuperator,subcooling,evaporator_drop,"
    "condenser_drop,expander,pump,efficiency,pressure_high,pressure_low,pump_work"
)
for cycle, superheat, recuperator, losses in product(CYCLES, (0, 10), (0, 0.8), LOSSES):
    design = (*cycle, superheat, recuperator, *losses)
    print(*design, EXPANDER, PUMP, *(f"{value:.8g}" for value in solve_cycle(*design)), sep=",")
