import pytest

from cellgauge.estimators.default.capacity import CapacityTracker, Point


def cycle(tracker, socs, capacity_ah=2.0, bias_a=0.0, soc_std=0.01):
    """Exact points, an hour apart."""
    throughput_ah = 0.0
    for hour, soc in enumerate(socs):
        throughput_ah += capacity_ah * abs(soc - socs[max(hour - 1, 0)])
        counted_ah = capacity_ah * (socs[0] - soc) + bias_a * hour
        tracker.add(Point(hour, counted_ah, throughput_ah, soc, soc_std))
    return tracker.estimate()


def test_one_pair_gives_the_weighted_mean_of_it_and_the_prior():
    capacity_ah, std_ah = cycle(CapacityTracker(2.2), [1.0, 0.2])
    pair_variance = (2.2**2 * 2 * 0.01**2 + 0.022**2) / 0.8**2
    weight = 0.22**2 / (0.22**2 + pair_variance)
    assert capacity_ah == pytest.approx(2.2 - 0.2 * weight, abs=1e-3)
    assert std_ah == pytest.approx((weight * pair_variance) ** 0.5, rel=0.02)


def test_charge_and_discharge_together_tell_bias_from_capacity():
    one_way = cycle(CapacityTracker(2.0), [1.0, 0.6, 0.2], bias_a=0.03)[0]
    both_ways = cycle(CapacityTracker(2.0), [1.0, 0.6, 0.2, 0.6] * 5, bias_a=0.03)[0]
    assert one_way > 2.06
    assert both_ways == pytest.approx(2.0, abs=0.01)


def test_vague_points_are_not_used():
    assert cycle(CapacityTracker(2.2), [0.7, 0.3] * 9, soc_std=0.05)[0] == 2.2


def test_repeats_do_not_shrink_the_error_bar_without_end():
    few, many = (cycle(CapacityTracker(2.0), [1.0, 0.2] * n)[1] for n in (3, 200))
    assert many > 0.7 * few


def test_no_pair_spans_a_lost_count():
    tracker = CapacityTracker(2.0)
    tracker.add(Point(0, 0.0, 0.0, 1.0, 0.01))
    tracker.lose_count()
    tracker.add(Point(1, 1.0, 1.0, 0.2, 0.01))
    assert tracker.estimate()[0] == 2.0


def test_a_badly_wrong_start_is_corrected():
    assert cycle(CapacityTracker(3.5), [1.0, 0.1] * 4)[0] == pytest.approx(2.0, rel=0.01)


def test_a_fading_cell_is_followed_but_not_extrapolated_without_evidence():
    tracker, counted_ah, throughput_ah = CapacityTracker(2.0), 0.0, 0.0
    for hour in range(60):
        capacity_ah = 2.0 - 0.006 * hour
        for part in range(1, 9):  # Points come all along the way, as they do in the daemon.
            counted_ah += 0.1 * capacity_ah * (1 if hour % 2 else -1)
            throughput_ah += 0.1 * capacity_ah
            soc = 1 - 0.1 * part if hour % 2 else 0.2 + 0.1 * part
            tracker.add(Point(hour + part / 8, counted_ah, throughput_ah, soc, 0.01))
    followed_ah, std_ah = tracker.estimate()
    assert followed_ah == pytest.approx(capacity_ah, rel=0.005)

    for hour in range(61, 1000):
        tracker.add(Point(hour, counted_ah - 0.5, throughput_ah + hour - 59, 0.5, 0.2))
    assert tracker.estimate()[0] == pytest.approx(followed_ah, rel=0.03)
    assert tracker.estimate()[1] > 5 * std_ah
