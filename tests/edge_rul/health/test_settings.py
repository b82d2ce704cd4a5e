from dataclasses import replace

import numpy as np
import pytest

from edge_rul import Monitor, PackOptions
from edge_rul.files.csv_output import write_csv
from edge_rul.health.extractor import FeatureExtractor
from edge_rul.health.settings import corrected, settings_from_json
from edge_rul.monitor.feeds import LogFeed
from edge_rul.simulate.field import FieldPack
from tests.edge_rul.health.packs import samples_of


def test_correcting_the_curve_in_a_state_raises_no_event(tmp_path):
    pack = FieldPack(7, "home", "nmc", age_days=600, series_cells=1)
    samples = replace(samples_of(pack, 60), soc=None)
    soc, voltage_v = pack.rest_curve_v()

    def run(rows, curve_soc):
        points = zip(curve_soc, voltage_v, strict=True)
        write_csv(({"soc": s, "voltage_v": v} for s, v in points), tmp_path / "ocv.csv")
        told = PackOptions(100, ocv=tmp_path / "ocv.csv")
        with Monitor("starter", LogFeed("x", samples[rows]), tmp_path / "s", pack=told) as monitor:
            return monitor.run()

    wrong = run(samples.time_s < 30 * 86400, np.interp(soc, [0, 0.1, 1], [0, 0.28, 1]))
    assert wrong.capacity_ah > 1.1 * pack.capacity_ah(30)
    right = run(samples.time_s >= 30 * 86400, soc)
    assert right.events == ()
    assert right.capacity_ah == pytest.approx(pack.capacity_ah(60), rel=0.04)


@pytest.mark.parametrize(
    ("change", "sources"),
    [
        ({"series_cells": 4}, {"circuit_fit", "ic_curve"}),
        ({"chemistry": "lfp"}, {"circuit_fit"}),
        ({"empty_v": 3.0}, {"circuit_fit", "full_cycle"}),
        ({"current_gain": 1.1}, {"circuit_fit", "full_cycle", "ic_curve", "gauge"}),
        ({"chemistry": "NCM", "age_days": 9}, set()),
    ],
)
def test_a_setting_touches_only_the_sources_that_rest_on_it(change, sources):
    pack = PackOptions(100, chemistry="nmc")
    then, now = (FeatureExtractor(own).sources.settings for own in (pack, replace(pack, **change)))
    assert {source for source in then if corrected(then[source], now[source])} == sources


def test_version_3s_sentence_means_the_same_settings():
    now = FeatureExtractor(PackOptions(2.9, 4, full_v=4.2)).sources.settings["circuit_fit"]
    then = settings_from_json("gain 1, limits 4.2 None None, None, 4 cells, rated 2.9 Ah")
    assert {**then, "ocv": None} == now
