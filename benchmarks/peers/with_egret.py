"""Egret's security-constrained DC dispatch with lazy constraints, an hour at a time. Prints the cost."""

import logging
import sys
from pathlib import Path

import pyomo.environ
import pyomo.opt
from case_files import meshed, read_case
from egret.data.model_data import ModelData
from egret.models.scopf import solve_scopf

logging.disable(logging.WARNING)
# Egret checks for Pyomo's older solver class, which its HiGHS interface does not derive from.
pyomo.opt.base.OptSolver = (pyomo.opt.base.OptSolver, type(pyomo.opt.SolverFactory("highs")))
branches, offers, available, demand = read_case(Path(sys.argv[1]))
buses = sorted({*branches["from_bus"], *branches["to_bus"]})
grid = {
    "bus": {bus: {"base_kv": 230.0, "vm": 1.0, "va": 0.0, "v_min": 0.9, "v_max": 1.1} for bus in buses},
    "branch": {
        row.branch: {
            "from_bus": row.from_bus,
            "to_bus": row.to_bus,
            "branch_type": "line",
            "in_service": True,
            "reactance": row.x,
            "resistance": 0.0,
            "charging_susceptance": 0.0,
            "rating_long_term": row.limit_mw,
            "rating_short_term": row.emergency_mw,
            "rating_emergency": row.emergency_mw,
            "angle_diff_min": -90,
            "angle_diff_max": 90,
        }
        for row in branches.itertuples()
    },
    "contingency": {name: {"branch_contingency": name} for name in meshed(branches)},
}
total = 0.0
for hour in demand.index:
    generators = {
        name: {
            "bus": offers.at[name, "bus"],
            "in_service": True,
            "generator_type": "thermal",
            "pg": 0.0,
            "p_min": 0.0,
            "p_max": mw,
            "p_cost": {
                "data_type": "cost_curve",
                "cost_curve_type": "polynomial",
                "values": {1: offers.at[name, "price"]},
            },
        }
        for name, mw in available.loc[hour].items()
    }
    loads = {bus: {"bus": bus, "in_service": True, "p_load": mw} for bus, mw in demand.loc[hour].items()}
    system = {"baseMVA": 100.0, "reference_bus": buses[0], "reference_bus_angle": 0.0}
    case = ModelData({"elements": grid | {"generator": generators, "load": loads}, "system": system})
    options = {"abs_flow_tol": 1e-4, "rel_flow_tol": 1e-7, "abs_ptdf_tol": 1e-10, "rel_ptdf_tol": 1e-9}
    total += solve_scopf(case, "highs", solver_tee=False, ptdf_options=options).data["system"]["total_cost"]
print(total)
