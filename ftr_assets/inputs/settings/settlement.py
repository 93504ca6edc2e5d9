"""The `[settlement]` settings."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from ftr_assets.inputs.problems import suggestion
from ftr_assets.inputs.settings.section import Section
from ftr_assets.settlement.rules import RULES, Policy


class SettlementSettings(Section):
    shortfall: Annotated[str, Field(examples=list(RULES))] = "carryover"
    """The rule that says who bears a shortfall."""
    netting: Literal["none", "participant"] = "none"
    """Whether proration applies to each right or to each participant's net target."""
    year_end_unpaid: Literal["write-off", "uplift"] = "write-off"
    """What becomes of unpaid amounts at the year's end."""

    @field_validator("shortfall")
    @classmethod
    def _known_rule(cls, name: str) -> str:
        if name not in RULES:
            raise ValueError(f"'{name}' is not one of {', '.join(RULES)}{suggestion(name, RULES)}")
        return name

    @property
    def policy(self) -> Policy:
        return Policy(self.shortfall, self.netting == "participant", self.year_end_unpaid == "uplift")
