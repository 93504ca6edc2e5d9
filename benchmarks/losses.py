"""The demo year with losses, beside the same year without them.

python -m benchmarks.losses
"""

import tempfile
from pathlib import Path

import duckdb

from benchmarks.harness import Measured, ftr, require
from ftr_assets.inputs.demo import demo_files
from ftr_assets.inputs.folder import write_folder

_MOST_TIMES_AS_LONG = 3


def _year(folder: Path, network: str) -> Measured:
    write_folder(folder, demo_files())
    with (folder / "market.toml").open("a") as settings:
        settings.write(f'\n[dispatch]\nnetwork = "{network}"\n')
    measured = ftr("run", folder)
    print(f"demo year, {network}: {measured}", flush=True)
    return measured


def _verify(folder: Path) -> None:
    with duckdb.connect(str(folder / "store" / "market.duckdb"), read_only=True) as connection:
        [(hours, lost_mwh, load_mwh, left)] = connection.sql(
            "SELECT count(*), sum(loss_mw), (SELECT sum(mw) FROM served_load), "
            "(SELECT sum(amount) FROM ledger WHERE account = 'operator:losses') FROM hourly_losses"
        ).fetchall()
    require(hours == 8784 and lost_mwh > 0, "every hour is dispatched with losses")
    require(left == 0, "the loss account pays out all that it takes in")
    print(f"  losses are {lost_mwh / load_mwh:.2%} of load\n  ftr audit: {ftr('audit', folder)}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lossless, lossy = (_year(Path(scratch) / network, network) for network in ("dc", "dc-losses"))
        ratio = lossy.seconds / lossless.seconds
        print(f"  {ratio:.2f} times as long ({lossy.cpu_seconds / lossless.cpu_seconds:.2f} in CPU)")
        _verify(Path(scratch) / "dc-losses")
    require(ratio <= _MOST_TIMES_AS_LONG, f"losses take at most {_MOST_TIMES_AS_LONG} times as long")
