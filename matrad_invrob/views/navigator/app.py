"""The navigator's routes, and the checks that keep patient data to whoever has its address."""

import secrets
import tempfile
import threading
from collections.abc import Collection, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from flask import Blueprint, Flask, Response, abort, jsonify, request, send_file

from matrad_invrob.delivery.machine import Machine, load_machine, machine_of
from matrad_invrob.errors import InputError, InvRobError
from matrad_invrob.files import PathLike
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.views.navigator.messages import Message, Messages
from matrad_invrob.views.navigator.session import Session
from matrad_invrob.views.navigator.slices import PLANES, Plane

_HEADERS = {
    # plotly.js writes its style sheet into the page.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
# Not left to the system, as the Windows registry often calls scripts plain text.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_STATIC = Path(__file__).with_name("static")
_LONGEST_BOUND = 300  # characters
_DELIVERY = {"segments", "min_segment_weight", "max_total_weight", "mu_per_weight", "min_weight"}
LONGEST_BODY = 10_000  # bytes; the longest that the page sends holds one bound


class Navigator:
    """A front behind a page. All of it lies under ``/token/``.

    ``accept`` is the label of the button that ends the navigation, if there is to be one. A plan
    that is exported or accepted is also written to ``out``.
    """

    def __init__(
        self,
        front: Front,
        out: PathLike | None,
        accept: str | None,
        machine: Machine | PathLike | None = None,
    ) -> None:
        self.token, self.ended = secrets.token_urlsafe(24), threading.Event()
        self.accepted: Plan | None = None
        self.session = Session(front)
        self._machines = [*filter(None, [machine_of(machine)]), load_machine("generic"), None]
        self._messages = Messages(
            self.session, [own.name if own else "none" for own in self._machines]
        )
        self._out, self._accept = out, accept

    def app(self, port: int) -> Flask:
        """The application, for a server on that port of this computer."""
        hosts = {f"{name}:{port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")}
        app, page = Flask(__name__, static_folder=None), Blueprint("page", __name__)
        app.config["MAX_CONTENT_LENGTH"] = LONGEST_BODY
        app.json.sort_keys = False  # type: ignore[attr-defined]
        page.add_url_rule("/", view_func=_static)
        page.add_url_rule("/<name>", view_func=_static)
        for view in (self.front, self.details, self.anatomy, self.job):
            page.add_url_rule(f"/api/{view.__name__}", view_func=view)
        for action in (self.act, self.export, self.end):
            page.add_url_rule(f"/api/{action.__name__}", view_func=action, methods=["POST"])
        app.register_blueprint(page, url_prefix=f"/{self.token}")
        app.register_error_handler(InvRobError, lambda error: (jsonify(error=str(error)), 400))

        @app.before_request
        def admit() -> None:
            token = request.path.split("/")[1].encode()
            if not (
                request.headers.get("Host") in hosts
                and request.headers.get("Origin") in (None, *(f"http://{host}" for host in hosts))
                and secrets.compare_digest(token, self.token.encode())
            ):
                abort(403, "Open the whole address that the navigator printed.")

        @app.after_request
        def protect(response: Response) -> Response:
            response.headers.update(_HEADERS)
            return response

        return app

    def front(self) -> Message:
        """The front, and how the navigation can end."""
        with self.session.guard:
            out = self._out and str(self._out)
            return self._messages.front() | {"accept": self._accept, "out": out}

    def details(self) -> Message:
        """The ranges in reach, the price of robustness and the dose figures."""
        return self._messages.details()

    def anatomy(self) -> Message:
        """The CT and the outlines in a slice."""
        asked = {"plane": request.args.get("plane"), "index": request.args.get("index", type=int)}
        with self.session.guard:
            return self._messages.anatomy(*self._slice(asked))

    def job(self) -> Message:
        """How far the solver is. Far cheaper than a frame, whose time the solver would lack."""
        return self.session.job.status() if self.session.job else {"running": False}

    def act(self) -> Message:
        """Do what the user did, and answer with the frame to show."""
        asked = _asked()
        view, maps = self._slice(asked), [None, *self._messages.maps]
        shown = maps[_one_of({"map": 0} | asked, "map", range(len(maps)))]
        with self.session.guard:
            self._apply(asked)
            return self._messages.frame(*view, shown)

    def export(self) -> Response:
        """The plan file."""
        plan = self._release(_asked())
        with tempfile.TemporaryDirectory() as folder:
            plan.save(path := Path(folder) / "plan.mat")
            return Response(path.read_bytes(), mimetype="application/octet-stream")

    def end(self) -> Response:
        """Accept the plan or cancel, and have the server stop once it has answered."""
        asked = _asked()
        if self._accept is None:
            abort(404)
        if _one_of(asked, "accept", (True, False)):
            self.accepted = self._release(asked)
        response = jsonify({})
        response.call_on_close(self.ended.set)
        return response

    def _apply(self, asked: Message) -> None:
        session, sliders = self.session, range(len(self.session.shown))
        match asked.get("action"):
            case "move":
                slider = _one_of(asked, "slider", sliders)
                session.move(slider, _number(asked.get("value")), asked.get("gesture"))
            case "lock":
                session.lock(_one_of(asked, "slider", sliders), _one_of(asked, "on", (True, False)))
            case "bound":
                value = None if asked.get("value") is None else _number(asked["value"])
                session.bound(_one_of(asked, "slider", sliders), value)
            case "switch":
                session.switch(_one_of(asked, "relaxed", list(session.stage.sliders)))
            case "visit":
                session.visit(_one_of(asked, "plan", range(len(session.stage.library.weights))))
            case "add":
                if not isinstance(text := asked.get("text"), str) or len(text) > _LONGEST_BOUND:
                    raise InputError('A bound is a short text such as "Cord max<=20".')
                session.add_bound(text)
            case "remove":
                session.remove_bound(_one_of(asked, "label", list(session.stage.added)))
            case "recall" | "unpin" as action:
                getattr(session, action)(_one_of(asked, "pin", list(session.pins)))
            case "undo" | "pin" | "check" | "reoptimize" as action:
                getattr(session, action)()
            case "deliver":
                session.deliver(_delivery(asked.get("settings"), self._machines))
            case "stop":
                if session.job is not None:
                    session.job.stop()
            case "look":
                pass
            case _:
                raise InputError("There is no such action.")

    def _release(self, asked: Message) -> Plan:
        """The plan that the page shows, checked and written to ``out``."""
        with self.session.guard:
            if asked.get("serial") != self.session.serial:
                raise InputError("The plan had changed since it was shown. Look again, and repeat.")
            plan = self.session.plan()
            if self._out is not None:
                plan.save(self._out)
            return plan

    def _slice(self, asked: Message) -> tuple[Plane, int]:
        name = _one_of(asked, "plane", list(PLANES))
        count = len(self._messages.planes[name]["positions"])
        return PLANES[name], _one_of(asked, "index", range(count))


def _static(name: str = "index.html") -> Response:
    paths = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}
    paths["plotly.js"] = Path(str(files("plotly") / "package_data" / "plotly.min.js"))
    if name not in paths:
        abort(404)
    return send_file(paths[name], _TYPES[paths[name].suffix])


def _asked() -> Message:
    asked = request.get_json()
    if not isinstance(asked, dict):
        raise InputError("A request must be a JSON object.")
    return asked


def _one_of(asked: Message, key: str, choices: Collection[Any]) -> Any:
    for choice in choices:
        if choice == asked.get(key):
            return choice
    raise InputError(f"There is no such {key}. Load the page again.")


def _delivery(settings: object, machines: Sequence[Machine | None]) -> Message:
    """The settings of a delivery, whose values ``Plan.deliver`` checks. A machine is by number."""
    if not isinstance(settings, dict) or not settings.keys() <= {*_DELIVERY, "machine"}:
        raise InputError("There is no such setting. Load the page again.")
    found: Message = {k: own if type(own) is int else _number(own) for k, own in settings.items()}
    if (number := found.pop("machine", None)) is None:
        return found
    if number not in range(len(machines)):
        raise InputError("There is no such machine. Load the page again.")
    return found | {"machine": machines[int(number)]}


def _number(value: object) -> float:
    if not isinstance(value, int | float) or not abs(value) < 1e30:
        raise InputError("The value must be a number such as 2.6.")
    return float(value)
