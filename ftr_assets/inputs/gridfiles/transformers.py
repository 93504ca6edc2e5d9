"""PSS/E transformers as branches.

PSS/E puts the impedance Z between two ideal transformers, whose ratios t1 and t2 are per unit of their
buses' base voltages. That is a branch with the tap t1 / t2 and the impedance Z t2^2. Z is on the windings'
own voltage base, so NOMV enters only through the ratios. Three windings meet at a star bus.
"""

import math
from collections.abc import Mapping

import numpy as np

from ftr_assets.grid.network import BASE_MVA
from ftr_assets.inputs.gridfiles.raw_records import Record

Corrections = Mapping[int, list[tuple[float, complex]]]
_WINDING_OUT = {4: 0, 2: 1, 3: 2}  # by STAT
_MOVES_RATIO, _MOVES_ANGLE = (1, 2), (3, 5)  # COD; a negative one is switched off


def transformer_branches(
    record: Record, star: str, base_kv: Mapping[int, float], base_mva: float, corrections: Corrections
) -> list[Record]:
    """Raises a `ValueError` that says what is wrong with the record."""
    record = record | {code: record[code] or 1 for code in ("cw", "cz")}  # 0 stands for the default
    for code, allowed in (("cw", (1, 2, 3)), ("cz", (1, 2, 3)), ("stat", (0, 1, 2, 3, 4))):
        if record[code] not in allowed:
            raise ValueError(
                f"{code.upper()} is {record[code]}, but must be from {allowed[0]} to {allowed[-1]}"
            )
    windings = record["windings"]
    buses = [abs(record[end]) for end in "ijk"[: len(windings)]]
    if strangers := [bus for bus in buses if bus not in base_kv]:
        raise ValueError(f"bus {strangers[0]} is not in the bus data")
    ratios = [
        _ratio(winding, record["cw"], base_kv[bus]) for winding, bus in zip(windings, buses, strict=True)
    ]
    factors = [
        _correction(winding, ratio, corrections) for winding, ratio in zip(windings, ratios, strict=True)
    ]
    magnetising = _magnetising(record, base_kv[buses[0]], base_mva)

    def branch(at: int, to_bus: object, impedance: complex, tap: float, in_service: bool) -> Record:
        return _control(windings[at], record["cw"], base_kv[buses[at]], tap, ratios[at]) | {
            "from_bus": str(buses[at]),
            "to_bus": str(to_bus),
            "r": impedance.real,
            "x": impedance.imag,
            "b": 0.0,
            "g_to": 0.0,
            "b_to": 0.0,
            "g_from": 0.0 if at else magnetising.real,
            "b_from": 0.0 if at else magnetising.imag,
            "tap": tap,
            "shift_deg": windings[at]["ang"],
            "rate_a": windings[at]["rate_a"],
            "rate_b": windings[at]["rate_b"],
            "in_service": in_service,
        }

    if len(windings) == 2:
        impedance = _impedance(record, "12", base_mva) * factors[0] * ratios[1] ** 2
        return [branch(0, buses[1], impedance, ratios[0] / ratios[1], record["stat"] != 0)]
    between = np.array([_impedance(record, pair, base_mva) for pair in ("12", "23", "31")])
    of_pairs = record.get("zcod") == 1  # what the correction tables scale
    between = between * factors if of_pairs else between
    own = (between + np.roll(between, 1) - np.roll(between, -1)) / 2
    own = own if of_pairs else own * factors
    # What is left of a difference of equal numbers is no reactance.
    own.imag[np.abs(own.imag) < 1e-12 * np.abs(between).max()] = 0
    out = _WINDING_OUT.get(record["stat"])
    return [
        branch(at, star, complex(own[at]), ratios[at], record["stat"] != 0 and at != out) for at in range(3)
    ]


def _ratio(winding: Record, code: int, bus_kv: float) -> float:
    voltage, nominal = winding["windv"], winding["nomv"]
    if voltage < 0 or nominal < 0:
        raise ValueError("a winding's voltage is negative")
    if not voltage and code != 3:
        return 1.0
    if code == 1 or (code == 3 and not nominal):
        return voltage or 1.0
    if bus_kv <= 0:
        raise ValueError(
            f"CW is {code}, which needs a base voltage (BASKV) at each of the transformer's buses"
        )
    return (voltage if code == 2 else (voltage or 1) * nominal) / bus_kv


def _control(winding: Record, code: int, bus_kv: float, tap: float, ratio: float) -> Record:
    """The range of a winding whose control is on, widened to its present setting."""
    ends = winding["rmi"], winding["rma"]
    if winding["cod"] in _MOVES_ANGLE and ends[0] < ends[1]:
        return {"min_shift_deg": min(ends[0], winding["ang"]), "max_shift_deg": max(ends[1], winding["ang"])}
    if winding["cod"] in _MOVES_RATIO and 0 < ends[0] < ends[1]:
        least, most = (_ratio(winding | {"windv": each}, code, bus_kv) for each in ends)
        # Files that give their ratios in kV often leave these two at the default, which is per unit.
        least, most = ends if code == 2 and most < 0.5 else (least, most)
        return {"min_tap": tap * min(least / ratio, 1), "max_tap": tap * max(most / ratio, 1)}
    return {}


def _impedance(record: Record, pair: str, base_mva: float) -> complex:
    r, x, own_mva = record["r" + pair], record["x" + pair], record["sbase" + pair] or base_mva
    if own_mva < 0:
        raise ValueError("a winding's SBASE is negative")
    if record["cz"] == 3:  # the load loss in watts, and the size of the impedance
        r = r / 1e6 / own_mva
        if abs(r) > abs(x):
            raise ValueError("CZ is 3, but the load loss gives a resistance above the whole impedance")
        x = math.copysign(math.sqrt(x**2 - r**2), x)
    return complex(r, x) * BASE_MVA / (base_mva if record["cz"] == 1 else own_mva)


def _correction(winding: Record, ratio: float, corrections: Corrections) -> complex:
    """The factor on the impedance at the winding's phase shift, if it controls that, else at its ratio."""
    if not winding["tab"]:
        return 1
    if not corrections.get(winding["tab"]):
        raise ValueError(f"impedance correction table {winding['tab']} is not in the file")
    settings, factors = zip(*corrections[winding["tab"]], strict=True)
    # A ratio is never far from 1, so a table that strays from there is one of angles.
    by_angle = abs(winding["cod"]) in _MOVES_ANGLE or settings[0] < 0.5 or settings[-1] > 1.5
    return complex(np.interp(winding["ang"] if by_angle else ratio, settings, factors))


def _magnetising(record: Record, bus_kv: float, base_mva: float) -> complex:
    if record["cm"] != 2:
        return complex(record["mag1"], record["mag2"]) * base_mva / BASE_MVA
    # The no-load loss in watts, and the exciting current, both at the nominal voltage.
    own_mva, nominal = record["sbase12"] or base_mva, record["windings"][0]["nomv"]
    g = record["mag1"] / 1e6 / own_mva
    b = -math.sqrt(max(record["mag2"] ** 2 - g**2, 0))
    return complex(g, b) * own_mva / BASE_MVA * ((bus_kv / nominal) ** 2 if nominal and bus_kv else 1)
