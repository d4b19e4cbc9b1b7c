"""The process that holds oct2py and its Octave. ``session_process`` runs this file as a script.

Its argument is the session's temporary folder, which it removes at its end.
Requests and replies are pickles on standard input and output. A reply is ("line", text) while
Octave prints, and then ("result", value) or ("dead", text).
"""

import contextlib
import os
import pickle
import queue
import shutil
import sys
import threading
from typing import Any, BinaryIO

import numpy as np
import psutil


def _listen(stream: BinaryIO, requests: "queue.Queue[tuple[Any, ...]]") -> None:
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            requests.put(pickle.load(stream))
    # The caller has closed the session or is gone, and Octave may be busy for hours.
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()
    psutil.wait_procs(psutil.Process().children(), timeout=3)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
    os._exit(1)


def _builtin(value: Any) -> Any:
    """Without oct2py's classes: unpickling one would start an Octave in the caller."""
    if isinstance(value, dict):
        return {key: _builtin(item) for key, item in value.items()}
    return value if value is None or isinstance(value, str) else np.asarray(value)


def main() -> None:
    source, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: queue.Queue[tuple[Any, ...]] = queue.Queue()
    listener = threading.Thread(target=_listen, args=(source, requests), daemon=True)
    listener.start()

    def reply(kind: str, value: Any) -> None:
        pickle.dump((kind, value), replies)
        replies.flush()

    try:
        import oct2py

        if not hasattr(oct2py, "octave"):
            raise RuntimeError("it did not start")
        oct2py.octave.restart = lambda: None  # or it answers Octave's death with a new Octave
        while True:
            value = oct2py.octave.feval(*requests.get(), stream_handler=lambda s: reply("line", s))
            reply("result", _builtin(value))
    except Exception as error:
        reply("dead", str(error))
    listener.join()


if __name__ == "__main__":
    main()
