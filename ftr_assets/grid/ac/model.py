"""What the AC model knows about a grid beyond what the DC model does."""

from dataclasses import dataclass

from ftr_assets.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class AcGrid:
    """In the order of the network's branches and buses, per unit on 100 MVA. A range is (least, most).

    A branch is a pi section behind an ideal transformer at its from end. Its resistance, phase shift
    and ratings are the network's own.
    """

    reactance_pu: Floats  # by branch, without the tap
    charging_pu: Floats  # half at each end of the pi section
    tap: Floats
    tap_range: Floats
    end_conductance_pu: Floats  # branches x (from, to): shunts at the buses that go out with the branch
    end_susceptance_pu: Floats
    angle_range_rad: Floats  # of the from bus less the to bus; infinite if there is no limit

    shunt_mw: Floats  # by bus, drawn at 1 per unit
    shunt_mvar: Floats  # supplied at 1 per unit
    shunt_range_mvar: Floats
    voltage_range_pu: Floats  # (normal, emergency) x buses x (least, most)
    regulates: Bools  # whether, in a power flow, the bus holds its set-point while its reactive range lasts
    setpoint_pu: Floats  # 1 where it does not
    reactive_range_mvar: Floats  # of all the sources at the bus together; may be infinite
    scheduled_mvar: Floats  # their output in a power flow, where the bus does not regulate
    scheduled_mw: Floats  # what units and DC lines inject in the case's own power flow
    load_mw: Floats  # of the loads table before any profile, without shunts
    load_mvar: Floats
