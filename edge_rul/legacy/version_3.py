"""Models of versions 2 and 3, which have no ageing law. They forecast as their releases did."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast import description, forecaster
from edge_rul.forecast.encoding import Encoder
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.outlook import NetworkAnswer
from edge_rul.forecast.verdict import Doubts
from edge_rul.history import History
from edge_rul.legacy.population import ServicePrior
from edge_rul.legacy.service import with_service_life
from edge_rul.legacy.wear import WearClock

# The interval widens, in log life, for a pack that lives where no training cell did: by the first
# if all its wear is by the calendar and none of theirs was, and by the second for each degree
# outside their temperatures. That is ln 2 / 15, as ageing doubles about every 15 °C.
_UNSEEN_CALENDAR_WIDENING, _WIDENING_PER_C = 1.0, 0.046
_HALF_CYCLE = 0.5  # lives are whole cycles, so each bound moves out by this


def has_wear_clock(fields: dict[str, Any]) -> bool:
    """By content, since `export` puts an old model's bundle in a folder of today's version."""
    return "per_cycle" in fields.get("inputs", {}).get("clock", {})


@dataclass(frozen=True, kw_only=True)
class Description(description.Description):
    """`service` is the prior by which that release's starter forecasts a pack in service."""

    service: ServicePrior | None = None

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Description":
        encoder = Encoder.from_json(fields["inputs"], WearClock(**fields["inputs"]["clock"]))
        service = ServicePrior.from_json(fields.get("service"))
        return cls(**{**cls._parsed(fields), "inputs": encoder, "service": service})


class Forecaster(forecaster.Forecaster):
    description: Description

    def _widening(self, history: History, calendar_fraction: float) -> float:
        """How much wider, in log, the interval must be for a life that training never saw."""
        model = self.description
        unseen_fraction = max(calendar_fraction - model.training_range.calendar_share, 0)
        now_c, unseen_c = history.use.get("temperature_c", np.full(1, np.nan))[-1], 0.0
        if not np.isnan(now_c) and (trained_c := model.inputs.use.get("temperature_c")):
            unseen_c = now_c - np.clip(now_c, trained_c[0], trained_c[1])
        by_calendar = _UNSEEN_CALENDAR_WIDENING * unseen_fraction
        return float(np.hypot(by_calendar, _WIDENING_PER_C * unseen_c))

    def _by_network(
        self, result: Estimate, history: History, network: NetworkAnswer, unseen_wear: float
    ) -> Estimate:
        answer, interval = network.answer, network.interval
        clock = self.description.inputs.clock
        assert isinstance(clock, WearClock)
        pace = clock.pace(history)
        distances = np.array(interval.distances(answer.fraction_left, answer.std))
        distances = np.hypot(distances, self._widening(history, pace.calendar_share))

        def lives(per_wear: float | None, use_log_std: float, slack: float) -> list[Any]:
            """The pack's life and bounds on one clock, then each series cell's life."""
            if per_wear is None:
                return [None] * 3
            below, above = np.hypot(distances, use_log_std)
            pack = answer.left[0], answer.moved(-below)[0], answer.moved(above)[0]
            values = (np.array([*pack, *answer.left[1:]]) - unseen_wear) * per_wear
            values[1:3] += np.array([-slack, slack]) * (per_wear > 0)
            return [round(max(float(value), 0.0), 2) for value in values]

        # If use changes, the cycles left change as far as ageing is by time, and the days as far
        # as it is by use.
        cycles = lives(pace.cycles, pace.use_log_std * pace.calendar_share, _HALF_CYCLE)
        days = lives(pace.days, pace.use_log_std * (1 - pace.calendar_share), 0)
        return replace(
            result,
            rul_cycles=cycles[0],
            rul_low_cycles=cycles[1],
            rul_high_cycles=cycles[2],
            rul_days=days[0],
            rul_low_days=days[1],
            rul_high_days=days[2],
            coverage=interval.coverage,
            cell_rul_cycles=tuple(cycles[3:]) or None,
        )

    def _with_life(
        self,
        result: Estimate,
        doubts: Doubts,
        history: History,
        known: forecaster.Known,
        cell_shares: Array | None,
    ) -> tuple[Estimate, Doubts]:
        model = self.description
        assert known.network is not None
        result = self._by_network(result, history, known.network, known.unseen_wear)
        if model.service is None:
            return result, doubts
        return with_service_life(
            result,
            doubts,
            model.service,
            history,  # the starter's cells are rated at 1 Ah, so this is SOH
            model.eol_ah,
            rating_known=known.is_rated,
            level_std=known.level_std,
            cell_shares=cell_shares,
        )
