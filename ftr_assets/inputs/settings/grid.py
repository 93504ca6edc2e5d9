"""The `[grid]` settings."""

from ftr_assets.inputs.settings.section import Section


class GridSettings(Section):
    file: str | None = None
    contingencies: str | None = None
    reference_bus: str | None = None
    monitored: str | None = None  # a .mon file, or "all"
    subsystems: str | None = None  # a .sub file
    angle_limits: bool = False
