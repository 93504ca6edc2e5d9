"""The `[allocation]` settings."""

from typing import Annotated, Literal

from pydantic import Field

from ftr_assets.inputs.settings.section import Price, Section


class AllocationSettings(Section):
    method: Literal["least-squares", "proxy-bids"] = "least-squares"
    weighted: bool = False
    alpha: Annotated[float, Field(gt=0, le=1)] = 0.05
    awards: Literal["ftr", "arr"] = "ftr"

    eligibility: Literal["anyone", "congestion", "embedded-cost", "native-load"] = "anyone"
    cap_by_load: bool = False
    require_history: bool = False
    cap_by_capacity: bool = False
    mandated_counterflow: bool = False

    contracts: Literal["reserve", "convert", "placeholder"] = "convert"
    curtailment_price: Price | None = None  # ten times dispatch.unserved_price
