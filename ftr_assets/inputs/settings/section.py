"""What every table of `market.toml` has in common."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from ftr_assets.rights.months import MONTH_PATTERN

Share = Annotated[float, Field(ge=0, le=1)]
Price = Annotated[float, Field(gt=0, le=1e7)]
Month = Annotated[str, Field(pattern=f"^{MONTH_PATTERN}$")]
ClassName = Annotated[str, Field(pattern=r"^[a-z0-9_]+$")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)
