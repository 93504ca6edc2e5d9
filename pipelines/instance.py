"""Each market keeps Dagster's own history beside its results, so that the UI shows what `ftr run` did."""

from pathlib import Path

from ftr_assets.store.store import STORE_FOLDER

_SETTINGS = """\
telemetry:
  enabled: false
concurrency:
  runs:
    max_concurrent_runs: 1 # each month inherits the balances of the one before
"""


def dagster_home(market_folder: Path) -> Path:
    home = market_folder.resolve() / STORE_FOLDER / "dagster"
    home.mkdir(parents=True, exist_ok=True)
    if not (home / "dagster.yaml").exists():
        (home / "dagster.yaml").write_text(_SETTINGS, encoding="utf-8")
    return home
