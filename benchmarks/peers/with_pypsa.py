"""PyPSA's security-constrained dispatch, in batches of the given number of hours. Prints the cost."""

import logging
import sys
import warnings
from pathlib import Path

import pypsa
from case_files import meshed, read_case

logging.disable(logging.WARNING)
warnings.simplefilter("ignore")
branches, offers, available, demand = read_case(Path(sys.argv[1]))
network = pypsa.Network()
network.set_snapshots(demand.index)
network.add("Bus", sorted({*branches["from_bus"], *branches["to_bus"]}))
network.add(
    "Line",
    branches.index,
    bus0=branches["from_bus"],
    bus1=branches["to_bus"],
    x=branches["x"],
    s_nom=branches["limit_mw"],
)
network.add(
    "Generator",
    offers.index,
    bus=offers["bus"],
    p_nom=offers["mw"],
    marginal_cost=offers["price"],
    p_max_pu=available / offers["mw"],
)
network.add("Load", demand.columns, bus=demand.columns, p_set=demand)
total, batch, outages = 0.0, int(sys.argv[2]), meshed(branches)
for start in range(0, len(demand), batch):
    network.optimize.optimize_security_constrained(
        network.snapshots[start : start + batch],
        branch_outages=outages,
        io_api="direct",
        solver_options={"output_flag": False},
    )
    total += network.objective
print(total)
