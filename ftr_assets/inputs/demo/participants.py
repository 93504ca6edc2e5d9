"""The demo's participants with their nominations, bids and trades."""

from typing import Any

import numpy as np
import polars as pl

from ftr_assets.inputs.demo.forecast import MONTHS, Forecast

_TRADERS = [f"Trader {letter}" for letter in "ABCDEFGH"]
_RIGHT = ["id", "participant", "kind", "source", "sink", "mw", "tou"]
_COLUMNS = [*_RIGHT, "price", "priority", "side", "sells", "element", "direction", "contingency", "weight"]
_CLASSES = ["peak", "offpeak", "all"]

Row = dict[str, Any]


def generate(
    tables: dict[str, pl.DataFrame], forecast: Forecast, random: np.random.Generator
) -> dict[str, pl.DataFrame]:
    crowd = _Crowd(tables, forecast, random)
    annual = crowd.nominations(share=0.5)
    files = {"participants": crowd.participants(), "nominations/2020": _table(annual)}
    files |= {f"bids/{event}": _table(crowd.bids(MONTHS, 150)) for event in ("2020", "2020-r2")}
    for month in MONTHS:
        files[f"nominations/{month}"] = _table(crowd.nominations(share=0.05))
        files[f"bids/{month}"] = _table(crowd.bids([month], 80) + crowd.sales(annual, month))
    traded = {
        "id": "T01",
        "seller": annual[0]["participant"],
        "buyer": _TRADERS[0],
        "sells": "2020/allocated/N01",
    }
    return files | {"trades/2020-07": pl.DataFrame([traded | {"mw": 5, "price": 2.5}])}


class _Crowd:
    def __init__(
        self, tables: dict[str, pl.DataFrame], forecast: Forecast, random: np.random.Generator
    ) -> None:
        self._forecast, self._random = forecast, random
        self._loads, offers = (tables[name].cast({"bus": pl.String}) for name in ("loads", "offers"))
        self._plants = (
            offers.group_by("participant", "bus").agg(pl.col("mw").sum().round()).sort("participant", "bus")
        )
        self._owners = dict(tables["branches"].select("branch", "owner").iter_rows())
        self._zones = tables["hubs"]["hub"].unique().sort().to_list()

    def participants(self) -> pl.DataFrame:
        roles: dict[str, Any] = {
            "load": self._loads["participant"],
            "generator": self._plants["participant"],
            "owner": self._owners.values(),
        }
        rows: list[Row] = [
            {"participant": name, "role": role}
            for role, names in roles.items()
            for name in sorted(set(names))
        ]
        rows += [
            {
                "participant": name,
                "role": "trader",
                "credit_limit": int(self._random.integers(2, 12)) * 1_000_000,
            }
            for name in _TRADERS
        ]
        return pl.DataFrame(rows, infer_schema_length=None)

    def nominations(self, share: float) -> list[Row]:
        """Each utility asks for `share` of its load, from plants where it expects lower prices."""
        rows: list[Row] = []
        mean = dict(zip(self._forecast.nodes, self._forecast.lmp.mean(axis=0), strict=True))
        utilities = (
            self._loads.group_by("participant")
            .agg(pl.col("mw").sum(), pl.col("bus").first())
            .sort("participant")
        )
        for participant, peak_mw, bus in utilities.iter_rows():
            zone = f"Zone {bus[0]}"
            cheaper = self._plants.filter(pl.col("bus").replace_strict(mean) < mean[zone])
            for priority, part in ((1, 0.2), (1, 0.2), (1, 0.2), (2, 0.2), (2, 0.2)):
                mw = round(share * part * peak_mw * self._random.uniform(0.7, 1.3), 1)
                row = {
                    "participant": participant,
                    "kind": "obligation",
                    "source": self._plant(cheaper)[1],
                    "sink": zone,
                }
                rows.append(
                    {"id": f"N{len(rows) + 1:02d}", **row, "mw": mw, "tou": "all", "priority": priority}
                )
        return rows

    def bids(self, months: list[str], count: int) -> list[Row]:
        """Generators hedge toward the zones. Traders bid for anything, around their own noisy forecast."""
        makers = [self._hedge, self._path, self._contingent, self._flowgate, self._short, self._energy]
        rows = []
        for number, choice in enumerate(
            self._random.choice(len(makers), count, p=[0.2, 0.56, 0.08, 0.08, 0.02, 0.06])
        ):
            common = {
                "id": f"B{number + 1:03d}",
                "participant": self._pick(_TRADERS),
                "side": "buy",
                "mw": int(self._random.integers(1, 13)) * 5,
            }
            rows += [common | leg for leg in makers[choice](months, self._pick(_CLASSES))]
        return rows

    def sales(self, allocated: list[Row], month: str) -> list[Row]:
        """Utilities offer some allocated rights back, for more than they expect them to pay."""
        rows = []
        for number in sorted(self._random.choice(len(allocated), 4, replace=False)):
            right = allocated[number]
            ask = self._spread([month], "all", right["source"], right["sink"]).mean() * self._random.uniform(
                0.9, 1.5
            )
            sale = {
                "id": f"S{number + 1:02d}",
                "participant": right["participant"],
                "side": "sell",
                "sells": f"2020/allocated/{right['id']}",
            }
            rows.append(sale | {"mw": round(right["mw"] / 4, 1), "price": round(ask, 2)})
        return rows

    def _hedge(self, months: list[str], tou: str) -> list[Row]:
        participant, source = self._plant(self._plants)
        sink = self._pick(self._zones)
        price = self._bid(self._spread(months, tou, source, sink).mean(), margin=-0.05)
        return [
            {
                "participant": participant,
                "kind": "obligation",
                "source": source,
                "sink": sink,
                "tou": tou,
                "price": price,
            }
        ]

    def _path(self, months: list[str], tou: str) -> list[Row]:
        source = self._plant(self._plants)[1]
        sink = self._pick([node for node in self._forecast.nodes if node != source])
        if self._random.random() < 0.2:
            source, sink = sink, source
        spread, is_option = self._spread(months, tou, source, sink), self._random.random() < 0.2
        price = self._bid((spread.clip(0) if is_option else spread).mean())
        return [
            {
                "kind": "option" if is_option else "obligation",
                "source": source,
                "sink": sink,
                "tou": tou,
                "price": price,
            }
        ]

    def _contingent(self, months: list[str], tou: str) -> list[Row]:
        sources, sink = sorted({self._plant(self._plants)[1] for _ in range(3)}), self._pick(self._zones)
        best, is_option = (
            np.max([self._spread(months, tou, source, sink) for source in sources], axis=0),
            self._random.random() < 0.5,
        )
        price, kind = (
            self._bid((best.clip(0) if is_option else best).mean(), margin=-0.1),
            "option" if is_option else "obligation",
        )
        return [
            {"kind": f"contingent_{kind}", "source": source, "sink": sink, "tou": tou, "price": price}
            for source in sources
        ]

    def _flowgate(self, months: list[str], tou: str, legs: int | None = None) -> list[Row]:
        likely = self._forecast.flowgates(months).head(8)
        chosen = likely[
            sorted(
                self._random.choice(
                    likely.height, min(likely.height, legs or int(self._random.integers(1, 3))), replace=False
                )
            )
        ]
        price = self._bid(float(chosen["price"].sum()) / chosen.height)
        return [
            leg | {"kind": "flowgate", "weight": 1 / chosen.height, "tou": "all", "price": price}
            for leg in chosen.to_dicts()
        ]

    def _short(self, months: list[str], tou: str) -> list[Row]:
        (leg,) = self._flowgate(months, tou, legs=1)
        return [
            leg
            | {
                "participant": self._owners[leg["element"]],
                "side": "short",
                "mw": 10,
                "price": round(1.3 * leg["price"], 2),
            }
        ]

    def _energy(self, months: list[str], tou: str) -> list[Row]:
        participant, bus = self._plant(self._plants)
        if self._random.random() < 0.5:
            lmp = self._forecast.prices(months, "all")[:, self._forecast.nodes.index(bus)].mean()
            return [
                {
                    "participant": participant,
                    "kind": "energy",
                    "source": bus,
                    "tou": "all",
                    "price": self._bid(-lmp, margin=-0.05),
                }
            ]
        load = self._loads.row(int(self._random.integers(self._loads.height)), named=True)
        lmp = self._forecast.prices(months, "all")[:, self._forecast.nodes.index(load["bus"])].mean()
        return [
            {
                "participant": load["participant"],
                "kind": "energy",
                "sink": load["bus"],
                "tou": "all",
                "price": self._bid(lmp, margin=-0.05),
            }
        ]

    def _spread(self, months: list[str], tou: str, source: str, sink: str) -> np.ndarray:
        prices, nodes = self._forecast.prices(months, tou), self._forecast.nodes
        return prices[:, nodes.index(sink)] - prices[:, nodes.index(source)]

    def _bid(self, expected: float, margin: float = 0.1) -> float:
        """A noisy view of the payout, less the margin wanted, which for a hedger is negative."""
        return round(
            float(
                expected + abs(expected) * self._random.normal(-margin, 0.2) + self._random.normal(0, 0.03)
            ),
            2,
        )

    def _plant(self, plants: pl.DataFrame) -> tuple[str, str]:
        """A participant and a bus, the larger plants more often."""
        row = plants.row(
            int(self._random.choice(plants.height, p=(plants["mw"] / plants["mw"].sum()).to_numpy()))
        )
        return row[0], row[1]

    def _pick(self, names: list[str]) -> str:
        return names[int(self._random.integers(len(names)))]


def _table(rows: list[Row]) -> pl.DataFrame:
    frame = pl.DataFrame(rows, infer_schema_length=None)
    return frame.select(name for name in _COLUMNS if name in frame.columns)
