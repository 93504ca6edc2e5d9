"""Reads a case folder for the peers, which run in a Python of their own."""

from pathlib import Path

import pandas as pd


def read_case(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Branches, offers, hours x offers of MW available, and hours x buses of load."""
    text = dict.fromkeys(["branch", "from_bus", "to_bus", "bus", "profile"], str)
    branches, offers, loads = (
        pd.read_csv(folder / f"{name}.csv", dtype=text) for name in ("branches", "offers", "loads")
    )
    profiles = pd.read_csv(folder / "profiles.csv").assign(flat=1.0)
    branches["x"] *= branches["tap"].fillna(1).replace(0, 1)
    branches.index, offers.index = branches["branch"], [f"g{index}" for index in offers.index]
    available = (
        profiles[offers.reindex(columns=["profile"])["profile"].fillna("flat")].set_axis(offers.index, axis=1)
        * offers["mw"]
    )
    demand = profiles[loads["profile"]].set_axis(loads["bus"], axis=1) * loads["mw"].to_numpy()
    return branches, offers, available, demand


def meshed(branches: pd.DataFrame) -> list[str]:
    """The branches whose loss does not split the grid."""
    import networkx as nx

    graph = nx.MultiGraph(zip(branches["from_bus"], branches["to_bus"], strict=True))
    radial = {frozenset(ends) for ends in nx.bridges(graph)}
    return [
        row.branch for row in branches.itertuples() if frozenset((row.from_bus, row.to_bus)) not in radial
    ]
