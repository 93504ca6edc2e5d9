"""Tables that only a market with losses fills."""

from ftr_assets.store.tables.columns import EVENT, HOUR_START, MONTH, NODE, PARTICIPANT, RIGHT_ID, TOU
from ftr_assets.store.tables.schema import CENTS, FLAG, REAL, TEXT, Field, Table

_NETWORK = Field("network", TEXT, "Model of the network: dc-losses or ac")

TABLES = (
    Table(
        "auction_loss_prices",
        "What an energy right pays for marginal losses, on top of the node's price in auction_prices",
        ("event", "month", "tou", "node"),
        (EVENT, MONTH, TOU, NODE, Field("loss", REAL, "Loss part of a forward purchase's price, per MWh")),
    ),
    Table(
        "hourly_losses",
        "Losses and the loss surplus of each hour",
        ("hour_start",),
        (
            HOUR_START,
            _NETWORK,
            Field("loss_mw", REAL, "Generation less load, MW"),
            Field("surplus", REAL, "What the energy and loss parts of the prices collect"),
            Field("local_optimum", FLAG, "The problem is not convex, so a cheaper dispatch may exist"),
        ),
    ),
    Table(
        "loss_targets",
        "The part of each energy right's target that the loss account owes",
        ("month", "right_id"),
        (MONTH, RIGHT_ID, PARTICIPANT, Field("target", CENTS, "Energy and loss parts of the month's target")),
    ),
    Table(
        "loss_funding",
        "Each month's loss account, which ends the month at zero",
        ("month",),
        (
            MONTH,
            _NETWORK,
            Field("loss_mwh", REAL, "Losses, MWh"),
            Field("surplus", CENTS, "Loss surplus"),
            Field("energy_targets", CENTS, "Energy and loss parts of the targets of energy rights"),
            Field("from_congestion", CENTS, "What the surplus leaves of them to the congestion account"),
            Field("to_load", CENTS, "Returned to load by MWh; negative if the surplus is"),
        ),
    ),
)
