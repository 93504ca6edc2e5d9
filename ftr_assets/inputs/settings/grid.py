"""The `[grid]` settings."""

from ftr_assets.inputs.settings.section import Section


class GridSettings(Section):
    file: str | None = None
    contingencies: str | None = None
    reference_bus: str | None = None
