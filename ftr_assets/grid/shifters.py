"""Phase shifters with a range, which the DC models treat as links."""

from dataclasses import replace

import numpy as np

from ftr_assets.grid.network import Network


def with_shifters(network: Network) -> Network:
    """Adds a link for each branch whose shift has a range.

    The link moves no power between buses, so both its ends are one bus; `Topology` gives it its effect.
    Its limits are the range on either side of the branch's own shift.
    """
    least, most = network.shift_range_rad.T
    shifters = np.flatnonzero(least < most)
    if not len(shifters):
        return network
    network, taken, names = replace(network, shifters=shifters), set(network.elements), []
    for branch in shifters:
        name = f"{network.branches[branch]} shifter"
        while name in taken:
            name += "'"
        names.append(name)
        taken.add(name)
    room_rad = np.column_stack([network.shift_rad - least, most - network.shift_rad])[shifters]
    room_mw = room_rad * network.shifter_mw_per_rad[:, None]
    return replace(
        network,
        links=(*network.links, *names),
        link_ends=np.vstack([network.link_ends, network.branch_ends[shifters][:, [0, 0]]]),
        limits_mw=np.concatenate([network.limits_mw, np.stack([room_mw, room_mw])], axis=1),
        reactive_factor=np.append(network.reactive_factor, np.ones(len(shifters))),
    )
