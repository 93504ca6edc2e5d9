"""`ftr ui` and `ftr daemon`: Dagster's web server and daemon for one market."""

import os
import socket
import sys
from argparse import Namespace

from ftr_assets.errors import InputError
from pipelines.commands import Commands, add_cluster, market_command

_LOOPBACK = "127.0.0.1"
# Dagster's advice to use `dg dev` is for those who typed `dagster dev`.
_QUIET = "-Wignore:Function `dev_command` is superseded"


def register(commands: Commands) -> None:
    parser = market_command(commands, "ui", ui)
    parser.add_argument("--port", metavar="N", type=int, default=3000, help="the port (default: 3000)")
    parser.add_argument(
        "--no-daemon", action="store_true", help="serve the UI alone, as when `ftr daemon` runs beside it"
    )
    add_cluster(parser)
    parser = market_command(commands, "daemon", daemon)
    add_cluster(parser)


def ui(options: Namespace) -> None:
    """Serve the Dagster UI for a market on this machine only, with its schedules and sensor."""
    try:
        socket.create_server((_LOOPBACK, options.port)).close()
    except (OSError, OverflowError) as error:
        raise InputError.at("--port", f"{options.port} cannot be used: {error}") from error
    _become(
        ["dagster_webserver"] if options.no_daemon else ["dagster", "dev"],
        ["--host", _LOOPBACK, "--port", str(options.port)],
        options,
        f"Serving {options.folder} at http://{_LOOPBACK}:{options.port} (Ctrl-C stops it)",
    )


def daemon(options: Namespace) -> None:
    """Run a market unattended: its schedules and its sensor, with no UI."""
    _become(["dagster._daemon", "run"], [], options, f"Running {options.folder} unattended (Ctrl-C stops it)")


def _become(program: list[str], arguments: list[str], options: Namespace, greeting: str) -> None:
    """Dagster takes over this process, so that signals reach it and it stops its own children."""
    from ftr_assets.extras import require
    from ftr_assets.inputs.market import read_market
    from ftr_assets.inputs.watch import settings_of
    from ftr_assets.store.store import Store
    from pipelines.instance import dagster_home

    folder = options.folder.resolve()
    try:
        read_market(options.folder)
    except InputError as error:
        if settings_of(folder).first_month is None:
            raise
        print(f"{error}\nRuns will fail until these problems are mended.", file=sys.stderr)
    if options.cluster:
        require("distributed", extra="cluster", needed_by="--cluster")
    Store(folder).mend_catalog()
    home = dagster_home(folder)
    print(greeting, flush=True)
    os.environ.update(FTR_MARKET=str(folder), FTR_CLUSTER=options.cluster or "", DAGSTER_HOME=str(home))
    os.chdir(home)
    common = ["--workspace", "workspace.yaml", "--log-level", "warning"]
    os.execv(sys.executable, [sys.executable, _QUIET, "-m", *program, *common, *arguments])
