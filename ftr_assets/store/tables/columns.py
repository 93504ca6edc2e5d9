"""The columns that tables of several kinds share."""

from ftr_assets.store.tables.schema import LEGS, REAL, TEXT, TIME, Field

MONTH = Field("month", TEXT, "Month, as YYYY-MM")
EVENT = Field("event", TEXT, "Allocation or auction: 2020, 2020-r2, 2021-early or 2020-03")
HOUR_START = Field("hour_start", TIME, "Start of the hour")
ID = Field("id", TEXT, "Id in the file that asked for it")
RIGHT_ID = Field("right_id", TEXT, "Id of the right, unique in the market")
PARTICIPANT = Field("participant", TEXT, "Participant")
KIND = Field("kind", TEXT, "Kind of right")
TOU = Field("tou", TEXT, "Time-of-use class")
NODE = Field("node", TEXT, "Bus or hub")
PATH = (
    Field("source", TEXT, "Source node; null for a right with several legs"),
    Field("sink", TEXT, "Sink node; null for a right with several legs"),
)
TERM = (
    Field("first_month", TEXT, "First month; null is open"),
    Field("last_month", TEXT, "Last month; null is open"),
)
RIGHT_LEGS = Field("legs", LEGS, "Paths or flowgates that make up the right")
DIRECTION = Field("direction", TEXT, "forward or reverse")
CONTINGENCY = Field("contingency", TEXT, "Contingency; null on the intact grid")
CONSTRAINT = (Field("element", TEXT, "Branch, interface, link or island"), DIRECTION, CONTINGENCY)
OUTAGES = Field("outages", TEXT, "State of the grid: the branches out or re-rated; null if none")
BUS = Field("bus", TEXT, "Bus")
SOURCE = Field("source", TEXT, "Source node")
SINK = Field("sink", TEXT, "Sink node")
QUANTITY = Field("mw", REAL, "Quantity, MW")
RENT = Field("rent", REAL, "Congestion rent")
RELEASED_LIMIT = Field("limit_mw", REAL, "Released limit, MW")
SHADOW_PRICE = Field("shadow_price", REAL, "Shadow price, per MWh")
CAUSE = Field("cause", TEXT, "outage, derating, losses, or oversold where none explains it")
OUTAGE_BRANCH = Field("branch", TEXT, "Branch that was out or derated")
OUTAGE_START = Field(
    "outage_start", TIME, "Start of that outage or derating, or of the month if it began earlier"
)
OWNER = Field("owner", TEXT, "Owner of the branch")
BORNE_AS = Field("borne_as", TEXT, "flowgate_cut, owner_charge, prorated or uplift")
RULE = Field("rule", TEXT, "Shortfall rule that the month was settled under")
