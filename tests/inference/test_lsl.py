"""Connecting to a live stream. tests/runs/test_continuous.py decodes one."""

import sys
from types import SimpleNamespace
from unittest import mock

import pytest

from jeeg import JeegError
from jeeg.inference.lsl import decode_lsl


def test_the_inlet_is_closed_if_the_stream_does_not_answer(monkeypatch):
    info = SimpleNamespace(name="cap", source_id="", sfreq=100.0, dtype=float)
    inlet = mock.Mock(**{"get_sinfo.side_effect": TimeoutError})
    module = SimpleNamespace(resolve_streams=lambda **_: [info], StreamInlet=lambda _: inlet)
    monkeypatch.setitem(sys.modules, "mne_lsl.lsl", module)
    with pytest.raises(JeegError, match="did not answer"):
        next(decode_lsl(None, "cap", stride=None, seconds=None, keys={}))
    inlet.close_stream.assert_called_once()
