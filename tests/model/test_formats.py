"""A model of each released format opens, and predicts what it did when it was written.

Each folder of ``formats`` is a store, calibrated on a simulated town by the release that brought
that format, with some observations and the predictions made from them. Never write one again.
"""

from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from roadmirror.model.format import FORMAT_VERSION
from tests.cli.commands import roadmirror

FORMATS = Path(__file__).with_name("formats")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("method", ["fading", "paper"])
def test_a_released_model_predicts_as_it_did(version, method, tmp_path):
    folder, out = FORMATS / str(version), tmp_path / "predictions.csv"
    roadmirror(
        *("predict", "--store", folder / method, "--observations", folder / "observations.csv"),
        *("--start", "2024-03-11T07:00Z", "--end", "2024-03-11T07:10Z", "--out", out),
    )
    expected = pl.read_csv(folder / f"{method}.csv")
    assert_frame_equal(pl.read_csv(out)[expected.columns], expected, rel_tol=2e-3, abs_tol=2e-3)
