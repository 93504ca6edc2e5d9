"""The models of the network that a market can run on."""

from typing import Literal, get_args

NetworkModel = Literal["dc", "dc-losses", "ac"]
NETWORK_MODELS: tuple[NetworkModel, ...] = get_args(NetworkModel)
