from benchmarks.routes import LINKS, calibrated, trips


def test_route_intervals_hold_most_measured_sums_on_unseen_days(real_data):
    model, live = calibrated(real_data / "aarhus", days=7, effort=0.05)
    table = trips(model, live, revealed=0.2, every=12)
    assert set(table["links"]) == set(LINKS)
    assert len(table) > 500
    for _, short_or_long in table.group_by(table["links"] > 6):
        assert 0.7 <= short_or_long["held"].mean() <= 0.9
