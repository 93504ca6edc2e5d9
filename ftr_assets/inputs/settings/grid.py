"""The `[grid]` settings."""

from typing import Literal

from ftr_assets.inputs.settings.section import Section


class GridSettings(Section):
    file: str | None = None
    """A MATPOWER `.m` or PSS/E `.raw` file, in place of `branches`."""
    contingencies: str | None = None
    """`n-1`, `none`, a table, a `contab` or a `.con` file. Unset: the grid's own list, else `n-1`."""
    reference_bus: str | None = None
    """Where energy is priced. Unset: a file's slack bus, else the first by name in the largest island."""
    monitored: str | None = None
    """A `.mon` file, or `all`."""
    subsystems: str | None = None
    """A `.sub` file."""
    angle_limits: bool = False
    """Whether MATPOWER's `ANGMIN` and `ANGMAX` limit flows on the intact grid. On `ac` they always hold."""
    controls: Literal["all", "ac", "none"] | None = None
    """The models in which shifters, taps and shunts move. Unset: `ac` for a grid file, else `all`."""
