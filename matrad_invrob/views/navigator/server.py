"""Serving the navigator on this computer until a plan is accepted."""

import logging
import os
import socket
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from waitress import create_server, wasyncore

from matrad_invrob.delivery.machine import Machine
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.views.navigator.app import LONGEST_BODY, Navigator

_LOOPBACK = "127.0.0.1"
_LONGEST_HEADERS = 65_536  # bytes; browsers send the cookies of every other port of this host too


def navigate(
    front: Front,
    *,
    port: int = 0,
    open_browser: bool = True,
    machine: Machine | PathLike | None = None,
) -> Plan | None:
    """Open a front in the browser, and wait for the plan that is accepted there.

    The page's address is printed. ``port`` 0 takes any that is free. The result is None after
    Cancel on the page, or Ctrl-C. ``machine`` is offered for delivery, beside the generic one.
    """
    if not isinstance(front, Front):
        raise InputError(
            f"navigate needs a front from compute_front or load_front, got {type(front).__name__}."
        )
    return run(Navigator(front, None, "Accept plan", machine), port, open_browser)


def run(navigator: Navigator, port: int, open_browser: bool) -> Plan | None:
    """Print the address, and serve until the page or Ctrl-C ends that."""
    with suppress(KeyboardInterrupt), serving(navigator, port) as address:
        print(address, flush=True)
        if open_browser:
            # Some browsers do not return until they are closed.
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        while not navigator.ended.wait(0.2):  # on Windows, Ctrl-C does not end a wait
            pass
    return navigator.accepted


@contextmanager
def serving(navigator: Navigator, port: int = 0) -> Iterator[str]:
    """The address of the page, which is served in the background meanwhile."""
    listener = _listener(port)
    port = listener.getsockname()[1]
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    channels: dict[int, Any] = {}
    server = create_server(
        navigator.app(port),
        channels,
        sockets=[listener],
        threads=6,
        # Waitress reads a whole request before the application can ask for its token.
        max_request_body_size=LONGEST_BODY,
        max_request_header_size=_LONGEST_HEADERS,
    )
    thread, pulled = threading.Thread(target=server.run, daemon=True), threading.Event()

    def close() -> None:
        pulled.wait(5)  # a server that is awake anyway would close its trigger in mid-pull
        wasyncore.close_all(channels)

    thread.start()
    try:
        yield f"http://{_LOOPBACK}:{port}/{navigator.token}/"
    finally:
        server.task_dispatcher.shutdown()
        server.trigger.pull_trigger(close)
        pulled.set()
        thread.join(5)
        if (job := navigator.session.job) is not None:
            job.stop()
            job.wait(10)


def _listener(port: int) -> socket.socket:
    if not isinstance(port, int) or not 0 <= port <= 65535:
        raise InputError(f"the port must be from 0 to 65535, got {port!r}.")
    try:
        return socket.create_server((_LOOPBACK, port))
    except OSError as error:
        raise InputError(
            f"port {port} cannot be used ({os.strerror(error.errno or 0)}). Give another, or none "
            "to take any that is free."
        ) from error
