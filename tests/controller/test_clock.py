import pytest

from gridloop.controller import clock
from gridloop.controller.clock import WallClock
from tests.sites import load_small


class Wall:
    """A wall clock whose every sleep overshoots by 1 ms."""

    now_s = 50.0
    epoch_s = 1e9

    def time(self):
        return self.epoch_s + self.now_s

    def monotonic(self):
        return self.now_s

    async def sleep(self, seconds):
        self.now_s += max(seconds, 0) + 0.001


@pytest.fixture
def wall(monkeypatch):
    wall = Wall()
    monkeypatch.setattr(clock, "time", wall)
    monkeypatch.setattr(clock, "asyncio", wall)
    return wall


async def test_a_thousand_ticks_with_work_build_up_no_drift(small, wall):
    ticking = WallClock(small.site, 0.0, 1.0, 5.0)
    for _ in range(1000):
        wall.now_s += 0.2
        late_s = await ticking.next_tick()
    assert (ticking.now(), late_s) == pytest.approx((1000.001, 0.001))


async def test_missed_ticks_are_dropped_and_not_made_up_in_a_burst(small, wall):
    ticking = WallClock(small.site, 0.0, 1.0, 5.0)
    wall.now_s += 3.5
    assert await ticking.next_tick() == pytest.approx(2.501)
    await ticking.next_tick()
    assert ticking.now() == pytest.approx(4.001)


def told(ticking, wall, *plant_times_s):
    """The plant's times come a second apart. Gives the sum of the jumps."""
    jumps_s = 0
    for plant_s in plant_times_s:
        wall.now_s += 1
        jumps_s += ticking.follow(plant_s, wall.now_s)
    return jumps_s


def test_it_follows_the_plants_clock_but_never_runs_backwards(small, wall):
    ticking = WallClock(small.site, 1000.0, 1.0, 5.0)
    assert (told(ticking, wall, 1499.0, 1500.0), ticking.now()) == (498, 1500)
    assert (ticking.follow(1498.0, wall.now_s), ticking.now()) == (0, 1500)
    assert told(ticking, wall, 1001.0, 1002.0) == -498  # The plant restarted.
    wall.now_s += 8
    assert (ticking.follow(1010.0, wall.now_s), ticking.now()) == (0, 1508)


def test_a_computers_clock_that_is_set_later_is_followed_but_not_backwards(tmp_path, wall):
    site = load_small(tmp_path, {"controller.clock": "wall"}).site
    ticking = WallClock(site, wall.time(), 1.0, 5.0)
    wall.epoch_s += 7200  # It booted without a clock of its own, and has now found the network.
    assert (told(ticking, wall, 5.0, 6.0), ticking.now()) == (7200, wall.time())
    wall.epoch_s -= 60
    assert (told(ticking, wall, 7.0, 8.0), ticking.now()) == (-60, wall.time() + 60)


@pytest.mark.parametrize(
    "garbled", [[4e9], [5.0], [5.0, 6.0, 7.0], [0.0] * 3, [1e30] * 3, [float("inf")] * 3]
)
def test_a_garbled_time_does_not_move_the_clock(small, wall, garbled):
    ticking = WallClock(small.site, 1e9, 1.0, 5.0)
    told(ticking, wall, *garbled, *(1e9 + len(garbled) + n for n in (1, 2, 3)))
    assert ticking.now() == 1e9 + len(garbled) + 3


async def test_a_stop_does_not_wait_for_a_slow_tick(tmp_path, wall):
    site = load_small(tmp_path, {"controller.tick": "1min"}).site
    ticking = WallClock(site, 0.0, 1.0, 5.0)
    await ticking.next_tick(lambda: ticking.now() > 2)
    assert ticking.now() < 3


def test_a_fast_clock_still_gives_each_step_a_tick(small, wall):
    ticking = WallClock(small.site, 0.0, 3600.0, 5.0)
    assert (ticking.period_s, ticking.tick_s) == (0.25, 900)
