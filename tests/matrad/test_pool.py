"""Jobs spread over several Octaves, with a stand-in for matRad."""

import threading
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad.session import pool
from matrad_invrob.matrad.session.client import MatRadSession
from matrad_invrob.monitor import Monitor, tell
from tests.support.octave import STAND_IN, survivors


def descendants():
    return set(psutil.Process().children(recursive=True))


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def octave_of(session):
    return int(session._octave.call("getpid", doing="asking", timeout=60, on_line=print).item())


@dataclass
class Meeting:
    """Ends only once two different Octaves have come."""

    folder: Path

    def __call__(self, session):
        pid = octave_of(session)
        (self.folder / str(pid)).touch()
        wait_for(lambda: len(list(self.folder.iterdir())) >= 2)
        warn("the same note")
        tell("met")
        return pid


@dataclass
class Hanging:
    folder: Path

    def __call__(self, session):
        (self.folder / str(octave_of(session))).touch()
        session._octave.call("system", "sleep 600", doing="hanging", timeout=None, on_line=print)


def refusing(session):
    raise InputError("no such beam")


def test_jobs_run_side_by_side_and_their_notes_come_once(octave, tmp_path):
    before, heard = descendants(), []
    with MatRadSession(STAND_IN, octave=octave, workers=2) as session:
        alone = descendants()
        with session._pool.run([octave_of]) as results:
            ((_, own),) = results
        assert descendants() == alone
        with (
            warnings.catch_warnings(record=True) as notes,
            Monitor(lambda words: heard.append((words, threading.get_ident()))),
            session._pool.run([Meeting(tmp_path)] * 5) as results,
        ):
            warnings.simplefilter("always")
            found = dict(results)
        started = descendants() - before
    assert sorted(found) == [0, 1, 2, 3, 4]
    assert own in found.values() and len(set(found.values())) == 2
    assert [str(note.message) for note in notes] == ["the same note"]
    assert heard == [("met", threading.get_ident())] * 5
    assert not survivors(started)


def test_a_failure_hands_over_what_is_done_and_spares_the_session(octave):
    with MatRadSession(STAND_IN, octave=octave, workers=1) as session:
        found = []
        with (
            pytest.raises(InputError, match="no such beam"),
            session._pool.run([octave_of, refusing, octave_of]) as results,
        ):
            found.extend(results)
        assert found == [(0, octave_of(session))]


def test_ctrl_c_ends_every_octave(octave, tmp_path):
    session = MatRadSession(STAND_IN, octave=octave, workers=2)
    with pytest.raises(KeyboardInterrupt), session._pool.run([Hanging(tmp_path)] * 3):
        wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
        octaves = [psutil.Process(int(path.name)) for path in tmp_path.iterdir()]
        raise KeyboardInterrupt
    assert not survivors(octaves)


@pytest.mark.parametrize(("free", "expected"), [(1e12, 8), (9e9, 3), (1e6, 1)])
def test_there_are_only_as_many_octaves_as_cores_and_memory_allow(monkeypatch, free, expected):
    monkeypatch.setattr(pool, "cores", lambda: 8)
    monkeypatch.setattr(pool, "available_bytes", lambda: free)
    assert pool.LocalPool(None, None, None).width(2.5e9) == expected


@pytest.mark.parametrize("settings", [{"workers": 0}, {"workers": 2, "executor": object()}])
def test_workers_that_cannot_be_are_refused(settings):
    with pytest.raises(InputError, match="workers"):
        MatRadSession(STAND_IN, **settings)


def test_dask_runs_the_jobs_and_ends_the_octaves_of_those_given_up(octave, tmp_path):
    distributed = pytest.importorskip("distributed")
    met, hung = tmp_path / "met", tmp_path / "hung"
    met.mkdir()
    hung.mkdir()
    settings = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with (
        distributed.Client(processes=False, set_as_default=False, **settings) as client,
        MatRadSession(STAND_IN, octave=octave, executor=client.get_executor()) as session,
    ):
        assert session._pool.width() == 2
        with (
            pytest.warns(UserWarning, match="the same note"),
            session._pool.run([Meeting(met)] * 3) as results,
        ):
            octaves = {psutil.Process(pid) for _, pid in results}
        assert len(octaves) == 2
        with session._pool.run([Hanging(hung)]):
            wait_for(lambda: list(hung.iterdir()))
            octaves |= {psutil.Process(int(path.name)) for path in hung.iterdir()}
        assert not survivors(octaves, patience=60)
        with pytest.raises(InputError, match="no such"), session._pool.run([refusing]) as results:
            list(results)
