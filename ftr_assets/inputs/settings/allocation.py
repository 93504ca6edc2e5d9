"""The `[allocation]` settings."""

from typing import Annotated, Literal

from pydantic import Field

from ftr_assets.inputs.settings.section import Price, Section


class AllocationSettings(Section):
    method: Literal["least-squares", "proxy-bids"] = "least-squares"
    """How requests that do not all fit are cut."""
    weighted: bool = False
    """Divide each squared cut by its request, so that cuts are pro rata and not equal."""
    alpha: Annotated[float, Field(gt=0, le=1)] = 0.05
    """Each priority's proxy price is 1.25 / `alpha` times the next one's. It changes no award."""
    awards: Literal["ftr", "arr"] = "ftr"
    """Whether an allocation gives rights or auction revenue rights."""

    eligibility: Literal["anyone", "congestion", "embedded-cost", "native-load"] = "anyone"
    """The least `standing` that may nominate."""
    cap_by_load: bool = False
    """Cap a participant's total at its peak load plus exports."""
    require_history: bool = False
    """Sources and sinks must be ones that the participant has used."""
    cap_by_capacity: bool = False
    """Cap the total from a source at the participant's capacity there."""
    mandated_counterflow: bool = False
    """Accept nominations marked `mandated`."""

    contracts: Literal["reserve", "convert", "placeholder"] = "convert"
    """The treatment of an existing contract that names none."""
    curtailment_price: Price | None = None
    """The value of a contract's schedule in the dispatch. Unset: ten times `dispatch.unserved_price`."""
