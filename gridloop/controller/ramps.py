"""Where each ramp counts from. The last setpoint sent is not always where a device is."""

import math

import numpy as np

from gridloop.controller.health import TOLERANCE
from gridloop.model.base import Bools, Floats
from gridloop.model.signals import Measurements, Quality
from gridloop.model.site import Site

#: The share of its range by which a setpoint may lead a device that has fallen behind. It is
#: over `TOLERANCE`, so that the device is still seen not to follow.
LEAD = 1.2 * TOLERANCE


class Ramps:
    """Judges by the readings alone, since not every link can tell that a write was lost."""

    def __init__(self, site: Site) -> None:
        writes = site.points.writes
        ramped = [point for point in writes if math.isfinite(point.ramp_per_s)]
        self._columns = np.array([writes.index_of[point.name] for point in ramped], dtype=np.int64)
        self._p_kw = site.points.reads.of((point.device for point in ramped), "p_kw")
        self._low_kw, self._high_kw = writes.low[self._columns], writes.high[self._columns]
        self._span_kw = self._high_kw - self._low_kw
        self._safe_kw = np.nan_to_num(writes.safe[self._columns])
        self._kw_per_s = np.array([point.ramp_per_s for point in ramped])
        self._unheard = np.zeros(len(ramped), dtype=np.bool_)
        self._followed_kw: Floats = np.full(len(ramped), np.nan)
        self.behind_kw: dict[int, float] = {}
        """By column, for devices that have missed setpoints: where their next step counts from."""

    def catch_up(self, sent: Floats, measured: Measurements, seconds: float) -> None:
        """Changes `sent` in place: a device that was out of touch ramps from where it is now."""
        found_kw = self._found_kw(measured)
        slack_kw = TOLERANCE * self._span_kw + self._kw_per_s * seconds
        moved = self._unheard & (np.abs(found_kw - sent[self._columns]) > slack_kw)
        sent[self._columns[moved]] = found_kw[moved]
        self._unheard = np.isnan(found_kw)

    def wait_for(
        self, sent: Floats | None, measured: Measurements, seconds: float, given_up: Bools
    ) -> None:
        """Finds `behind_kw`. `sent` is None when devices are not expected to follow it."""
        found_kw = self._found_kw(measured)
        sent_kw = np.full(len(found_kw), np.nan) if sent is None else sent[self._columns]
        gap_kw = sent_kw - found_kw
        behind = np.abs(gap_kw) > TOLERANCE * self._span_kw
        # No wait is for ever, or a stuck meter would keep a device from being stopped.
        waiting = behind & ~given_up[self._columns]
        followed_kw = np.where(np.isnan(sent_kw), found_kw, sent_kw)
        self._followed_kw = np.where(waiting, self._followed_kw, followed_kw)
        lead_kw = np.maximum(LEAD * self._span_kw - self._kw_per_s * seconds, 0.0)
        from_kw = found_kw + np.clip(gap_kw, -lead_kw, lead_kw)
        # A lost write leaves a device at an earlier setpoint, or on its way to the safe one. Any
        # other reading is the meter's fault, and following it could run away.
        known_kw = [sent_kw, self._followed_kw, self._safe_kw]
        from_kw = np.clip(from_kw, np.fmin.reduce(known_kw), np.fmax.reduce(known_kw))
        columns, from_kw = self._columns[behind], from_kw[behind]
        self.behind_kw = dict(zip(columns.tolist(), from_kw.tolist(), strict=True))

    def _found_kw(self, measured: Measurements) -> Floats:
        p_kw = np.clip(measured.values[self._p_kw], self._low_kw, self._high_kw)
        return np.where(measured.quality[self._p_kw] == Quality.GOOD, p_kw, np.nan)
