"""`ftr ui`: the Dagster UI for one market."""

import os
import socket
import sys
from argparse import Namespace
from pathlib import Path

from ftr_assets.errors import InputError
from pipelines.commands import Commands, command

_LOOPBACK = "127.0.0.1"


def register(commands: Commands) -> None:
    parser = command(commands, "ui", ui)
    parser.add_argument("folder", metavar="MARKET", type=Path, help="the market folder")
    parser.add_argument("--port", metavar="N", type=int, default=3000, help="the port (default: 3000)")


def ui(options: Namespace) -> None:
    """Serve the Dagster UI for a market, on this machine only."""
    from ftr_assets.inputs.market import read_market
    from ftr_assets.store.store import Store
    from pipelines.instance import dagster_home

    folder = read_market(options.folder).folder.resolve()
    try:
        socket.create_server((_LOOPBACK, options.port)).close()
    except (OSError, OverflowError) as error:
        raise InputError.at("--port", f"{options.port} cannot be used: {error}") from error
    Store(folder).mend_catalog()
    home = dagster_home(folder)
    print(f"Serving {options.folder} at http://{_LOOPBACK}:{options.port} (Ctrl-C stops it)", flush=True)
    os.environ.update(FTR_MARKET=str(folder), DAGSTER_HOME=str(home))
    os.chdir(home)
    # Dagster takes over this process, so signals reach it and it stops its own children.
    arguments = [
        "dev",
        "-m",
        "pipelines.workspace",
        "--host",
        _LOOPBACK,
        "--port",
        str(options.port),
        "--log-level",
        "warning",
    ]
    os.execv(sys.executable, [sys.executable, "-m", "dagster", *arguments])
