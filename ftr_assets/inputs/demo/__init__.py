"""The demo market: RTS-GMLC's grid, units and 2020 hours, with participants and outages made from a seed."""

import numpy as np

from ftr_assets.inputs.demo import outages, participants, rts_gmlc
from ftr_assets.inputs.demo.forecast import make_forecast
from ftr_assets.inputs.folder import Files

SEED = 2020
MARK = "# The ftr-market demo"

_SETTINGS = f"""\
{MARK}: RTS-GMLC (DOE/NREL/Alliance; see DATA-NOTICE.md).
# The participants, nominations, bids and outages are generated from the seed {SEED}.
first_month = "2020-01"
months = 12
calendar = "miso"  # the source data has no clock changes, and neither has this calendar

[capacity]
annual = 0.75
monthly = 1.0
"""


def demo_files() -> Files:
    random = np.random.default_rng(SEED)
    tables = rts_gmlc.tables()
    forecast = make_forecast(tables)
    tables["outages"] = outages.generate(tables["branches"], forecast, random)
    tables |= participants.generate(tables, forecast, random)
    files: Files = {f"{name}.csv": table for name, table in tables.items()}
    return {**files, "DATA-NOTICE.md": rts_gmlc.notice(), "market.toml": _SETTINGS}
