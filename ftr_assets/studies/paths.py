"""The paths that a study reports on."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ftr_assets.arrays import Ints
from ftr_assets.grid.network import positions
from ftr_assets.studies.subject import NodePair, Subject

_MOST_NODES = 100


def chosen_paths(subject: Subject, paths: Sequence[NodePair]) -> tuple[pl.DataFrame, Ints, Ints]:
    """`source, sink`, and their positions among the nodes. With no `paths`, both ways between all nodes.

    A large grid has millions of those, so there only hubs and the buses with the most MW take part.
    """
    network, operations = subject.case.network, subject.case.operations
    if paths:
        ends = pl.DataFrame(list(dict.fromkeys(map(tuple, paths))), ["source", "sink"], orient="row")
    else:
        blocks = pl.concat([table.select("bus", "mw") for table in (operations.offers, operations.loads)])
        size_mw = np.bincount(
            positions(blocks["bus"], network.buses), blocks["mw"].abs().to_numpy(), len(network.nodes)
        ).round(6)
        size_mw[len(network.buses) :] = np.inf
        nodes = pl.Series(network.nodes).gather(np.sort(np.argsort(-size_mw, kind="stable")[:_MOST_NODES]))
        ends = nodes.to_frame("source").join(nodes.to_frame("sink"), how="cross", maintain_order="left_right")
        ends = ends.filter(pl.col("source") != pl.col("sink"))
        if len(nodes) < len(network.nodes):
            subject.notes.append(
                f"The paths are those among {len(nodes)} of the {len(network.nodes):,} nodes: hubs, then the "
                "buses with the most MW. Name any other path to have it."
            )
    return ends, positions(ends["source"], network.nodes), positions(ends["sink"], network.nodes)
