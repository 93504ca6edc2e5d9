"""Every tolerance that decides a market outcome, by name."""

from ftr_assets.arrays import Floats

# A constraint exceeded by more than this joins the model.
SCREEN_MW = 1e-7
# A quantity this close to a limit is at the limit.
TIGHT_MW = 5e-7
# The feasibility test forgives this much. It must exceed what a solve may leave.
FEASIBLE_MW = 1e-5
# AC power flows and their linearised limits agree when they are this close.
AC_AGREED_MW = 5e-6
# The feasibility test forgives this much on the AC model, where it has to find the controls' setting anew.
AC_FEASIBLE_MW = 1e-4
# A price or reduced cost below this is zero.
ZERO_PRICE = 1e-7
# A shift factor or outage factor below this is rounding noise.
ZERO_FACTOR = 1e-10
# The largest primal or dual residual that is accepted from a solver.
RESIDUAL = 2e-6
# Results are cut to this many decimals, which drops noise and nothing else.
DECIMALS = 9


def tidy(values: Floats) -> Floats:
    return values.round(DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
