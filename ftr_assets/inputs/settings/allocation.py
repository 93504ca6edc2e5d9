"""The `[allocation]` settings."""

from typing import Literal

from ftr_assets.inputs.settings.section import Section


class AllocationSettings(Section):
    method: Literal["least-squares"] = "least-squares"
    awards: Literal["ftr"] = "ftr"
