"""Tables of the AC dispatch, and of the controls in any dispatch."""

from ftr_assets.store.tables.columns import BUS, CONTINGENCY, HOUR_START
from ftr_assets.store.tables.schema import REAL, TEXT, Field, Table

TABLES = (
    Table(
        "control_settings",
        "Setting of each phase shifter and tap changer that has a range",
        ("hour_start", "branch"),
        (
            HOUR_START,
            Field("branch", TEXT, "Branch"),
            Field("shift_deg", REAL, "Phase shift, degrees"),
            Field("tap", REAL, "Turns ratio; null in the DC models"),
        ),
        hourly=True,
    ),
    Table(
        "voltages",
        "Voltage and reactive power at each bus, in the AC dispatch",
        ("hour_start", "bus"),
        (
            HOUR_START,
            BUS,
            Field("voltage_pu", REAL, "Voltage, per unit; 0 at a bus that is not energised"),
            Field("angle_deg", REAL, "Angle, degrees, from the reference bus of its island"),
            Field("supply_mvar", REAL, "Output of the bus's reactive sources, MVAr"),
            Field("load_mvar", REAL, "Reactive demand of the load that is served, MVAr"),
            Field("shunt_mvar", REAL, "Setting of the bus's shunts, MVAr at 1 per unit"),
            Field("shortage_mvar", REAL, "Reactive power that no source supplies (negative: absorbs), MVAr"),
            Field("reactive_price", REAL, "What one more MVArh of demand would cost; nobody pays it"),
        ),
        hourly=True,
    ),
    Table(
        "binding_ac_limits",
        "The limits on voltages, angles and reactive power that have a price in each hour of the AC dispatch",
        ("hour_start", "kind", "element", "contingency"),
        (
            HOUR_START,
            Field("kind", TEXT, "min_voltage, max_voltage, min_angle, max_angle or reactive_shortage"),
            Field("element", TEXT, "Bus, or for an angle the branch"),
            CONTINGENCY,
            Field("value", REAL, "The limit, per unit or in degrees; or the shortage, MVAr"),
            Field("shadow_price", REAL, "Cost saved in the hour by one more of that unit"),
        ),
    ),
)
