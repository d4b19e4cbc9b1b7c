"""Reading a workspace while the engine is being imported. Each takes about a second.

The readers reach ``scipy.sparse`` as an attribute, so that they can start before it is imported.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import copy_context

from matrad_invrob.cli.process import importing
from matrad_invrob.errors import warn
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.monitor import Monitor
from matrad_invrob.patient.case import Case
from matrad_invrob.solvers.external.worker import POLL


@contextmanager
def reading(*paths: str) -> Iterator[Callable[[], Case]]:
    """Import within this. It gives what waits for the case, and raises the errors in its files."""
    future: Future[Case] = Future()
    notes: list[str] = []

    def read() -> None:
        try:
            with Monitor(on_note=notes.append, hides_notes=True):  # imports change the filters
                loaded = load_case(*paths)
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(loaded)
            _ = loaded.checksum  # ready by the time that there is something to save

    def case() -> Case:
        while not wait([future], POLL).done:
            pass
        for note in notes:
            warn(note)
        return future.result()

    threading.Thread(target=copy_context().run, args=[read], daemon=True).start()
    with importing():
        import scipy.sparse  # noqa: F401  # first, so that the threads cannot wait for each other

        yield case
