"""The AC dispatch written out in full: every contingency and every limit, on PYPOWER's admittances.

It is in rectangular coordinates, and shares the solver with the product but no code. No limit is soft.
"""

import casadi as ca
import numpy as np

from tests.ac_rights.independent import Grid, given


def secure_dispatch(case):
    """The cost and each bus's LMP under N-1, for flat offers and fixed loads."""
    grid, opti = Grid(case["branches"], case["buses"]), ca.Opti()

    def at_buses(rows, name="bus"):
        return np.eye(len(grid.buses))[:, [grid.at[row[name]] for row in rows]]

    def column(rows, name):
        return np.array([given(row, name, 0) for row in rows], dtype=float)

    offers, loads, links = case["offers"], case["loads"], case.get("links", [])
    offered, output = column(offers, "mw"), opti.variable(len(offers))
    opti.subject_to(opti.bounded(0, output, offered))
    injected = ca.DM(at_buses(offers)) @ output - at_buses(loads) @ column(loads, "mw")
    for link in links:
        carried = opti.variable()
        opti.subject_to(opti.bounded(-link["limit_mw"], carried, link["limit_mw"]))
        injected += carried * (at_buses([link], "to_bus") - at_buses([link], "from_bus"))
    load_mvar, balances = at_buses(loads) @ column(loads, "mvar"), []
    for lost in [None] + [row["branch"] for row in grid.branches if grid.is_whole((row["branch"],))]:
        real, imag = opti.variable(len(grid.buses)), opti.variable(len(grid.buses))
        opti.set_initial(real, 1)
        opti.subject_to(imag[0] == 0)
        lowest, highest = grid.column("min_voltage_pu", 0.9), grid.column("max_voltage_pu", 1.1)
        opti.subject_to(opti.bounded(lowest**2, real**2 + imag**2, highest**2))

        to_bus, *to_ends = grid.matrices((lost,))
        mw, mvar = _power(to_bus, real, imag, slice(None))
        made_up = opti.variable() * (at_buses(offers) @ offered / offered.sum()) if lost else 0
        balances.append(mw - injected - made_up == 0)
        opti.subject_to(balances[-1])
        opti.subject_to(
            opti.bounded(grid.column("min_mvar", 0), mvar + load_mvar, grid.column("max_mvar", 0))
        )
        live = [index for index, row in enumerate(grid.branches) if row["branch"] != lost]
        rating = column(grid.branches, "emergency_mw" if lost else "limit_mw")
        for end, admittance in enumerate(to_ends):
            mw, mvar = _power(admittance, real, imag, grid.ends[:, end].tolist())
            opti.subject_to(((mw**2 + mvar**2) / rating**2)[live] <= 1)
    opti.minimize(ca.dot(column(offers, "price"), output))
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    found = opti.solve()
    lmp = sum(found.value(opti.dual(each)) for each in balances)
    return found.value(opti.f), dict(zip(grid.at, lmp, strict=True))


def _power(admittance, real, imag, buses):
    g, b = (ca.DM(part.toarray()) for part in (admittance.real, admittance.imag))
    along, across = g @ real - b @ imag, b @ real + g @ imag
    real, imag = real[buses], imag[buses]
    return 100 * (real * along + imag * across), 100 * (imag * along - real * across)
