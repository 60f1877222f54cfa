"""The estimate of the time left."""

import types

import pytest

from jeeg.report import progress


@pytest.mark.parametrize(("seconds", "text"), [(99, "99 s"), (120, "2 min"), (9000, "2.5 h")])
def test_a_duration_is_given_in_a_suitable_unit(seconds, text):
    assert progress.format_duration(seconds) == text


def test_the_time_left_excludes_compilation_and_restarts_with_new_work(monkeypatch):
    eta = progress.EtaEstimator()

    def update(seconds, fraction):
        monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: seconds))
        return eta.update(fraction)

    assert update(0, 0) == ""
    assert update(500, 0.25) == ""
    assert update(510, 0.5) == ", 20 s left"
    assert update(530, 1) == ""

    assert update(600, 0) == ""
    assert update(601, 0.25) == ""
    assert update(602, 0.5) == ", 2 s left"
