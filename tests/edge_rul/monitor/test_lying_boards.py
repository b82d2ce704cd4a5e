"""A board whose current has the wrong sign or scale, or whose gauge counts against a setting."""

from dataclasses import replace

import pytest

from edge_rul import Monitor, PackOptions, SimulatedPack
from edge_rul.simulate.serving import pack_readings
from firmware_bridge.sources.recording import Recorder


def recording(path, readings):
    recorder = Recorder(path)
    recorder.write(list(readings))
    recorder.close()
    return f"replay://{path}"


def wrong(factor, has_remaining=False):
    for reading in pack_readings(SimulatedPack(), 16):
        reading.current_a *= factor
        reading.remaining_ah = 20 * reading.soc if has_remaining else None
        yield reading


def monitor(source, state, rated_ah=20, **settings):
    return Monitor("starter", source, state, pack=PackOptions(rated_ah), **settings)


@pytest.mark.parametrize(
    ("factor", "has_remaining", "words"),
    [(-1, False, "multiplied by -1"), (10, True, "multiplied by 0.1")],
)
def test_a_current_that_is_certainly_wrong_is_mended(
    tmp_path, caplog, factor, has_remaining, words
):
    source = recording(tmp_path / "a.jsonl", wrong(factor, has_remaining))
    with monitor(source, tmp_path) as running:
        assert running.run().capacity_ah == pytest.approx(19.4, rel=0.03)
    assert words in caplog.text


def test_an_unsure_current_gives_no_number_even_after_a_restart_or_the_remedy(tmp_path):
    source = recording(tmp_path / "a.jsonl", wrong(0.1))
    with monitor(source, tmp_path) as running:
        found = running.run()
    assert (found.status, found.capacity_ah) == ("warming_up", None)
    assert "current_scale=" in found.reason
    with monitor(source, tmp_path) as restarted:
        assert restarted.estimate == found
    with monitor(source, tmp_path, rated_ah=2) as rerated:  # then the current was right all along
        assert rerated.estimate.capacity_ah == pytest.approx(1.94, rel=0.03)
    for _ in range(2):
        with monitor(f"{source}?current_scale=10", tmp_path) as mended:
            assert mended.estimate.capacity_ah is None
            assert "current_scale=" not in mended.estimate.reason


def test_a_mended_current_withdraws_its_capacities_at_once(tmp_path):
    readings = list(wrong(10))
    first = recording(tmp_path / "a.jsonl", readings[: len(readings) // 2])
    with monitor(first, tmp_path, rated_ah=200) as running:
        assert running.run().capacity_ah > 150
    later = [replace(r, remaining_ah=20 * r.soc) for r in readings[len(readings) // 2 :]]
    seen = []
    with monitor(
        recording(tmp_path / "b.jsonl", later),
        tmp_path,
        on_readings=lambda _: seen.append(running.estimate.capacity_ah),
    ) as running:
        assert running.run().capacity_ah == pytest.approx(19.4, rel=0.03)
    assert all(capacity_ah is None or capacity_ah < 21 for capacity_ah in seen)


@pytest.mark.parametrize(("full_ah", "gauge"), [(304, "counts"), (303.87, "learns")])
def test_a_full_capacity_in_whole_ah_was_typed_in(tmp_path, full_ah, gauge):
    pack = SimulatedPack(rated_ah=304, life_cycles=5000, soc_window=(0.3, 0.8))
    readings = [replace(r, full_ah=full_ah) for r in pack_readings(pack, 6)]
    with monitor(recording(tmp_path / "a.jsonl", readings), tmp_path, rated_ah=330) as running:
        assert running.run().gauge == gauge
