"""The `[settlement]` settings."""

from typing import Literal

from ftr_assets.inputs.settings.section import Section


class SettlementSettings(Section):
    shortfall: Literal["carryover"] = "carryover"
