"""The navigator's routes, and the checks that keep patient data to whoever has its address."""

import secrets
import tempfile
import threading
from collections.abc import Collection, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

from flask import Blueprint, Flask, Response, abort, jsonify, request, send_file

from matrad_invrob.delivery.machine import Machine, load_machine, machine_of
from matrad_invrob.errors import InputError, InvRobError
from matrad_invrob.files import PathLike
from matrad_invrob.grammar import number as read_number
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.study.plans.wishes import example_bound
from matrad_invrob.views.navigator.messages import Message, Messages
from matrad_invrob.views.navigator.scenes import other_names
from matrad_invrob.views.navigator.session import Session
from matrad_invrob.views.navigator.slices import PLANES, Plane
from matrad_invrob.views.navigator.washes import Wash
from matrad_invrob.views.navigator.wording import for_the_page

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
_BEHIND = (
    "The plan had changed since it was shown, in another tab or by the solver, so nothing was "
    "done. Look again, and repeat."
)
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
        for view in (self.front, self.details, self.anatomy, self.reading, self.job):
            page.add_url_rule(f"/api/{view.__name__}", view_func=view)
        for action in (self.act, self.export, self.end):
            page.add_url_rule(f"/api/{action.__name__}", view_func=action, methods=["POST"])
        app.register_blueprint(page, url_prefix=f"/{self.token}")
        app.register_error_handler(
            InvRobError, lambda error: (jsonify(error=for_the_page(str(error))), 400)
        )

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

    def reading(self) -> Message:
        """What the wash shows in the CT voxel at a place, given in shares of the picture."""
        given = request.args
        asked: Message = {key: given.get(key, 0, type=int) for key in ("index", "map")}
        place = (_number(given.get(key, type=float)) for key in ("across", "down"))
        with self.session.guard:
            view = self._slice(asked | {"plane": given.get("plane")})
            return self._messages.reading(self._wash(asked), *view, *place)

    def job(self) -> Message:
        """How far the solver is, and the session's stamp. It is far cheaper than a frame."""
        status = self.session.job.status() if self.session.job else {"running": False}
        return status | {"stamp": self.session.stamp}

    def act(self) -> Message:
        """Do what the user did, and answer with the frame to show."""
        asked = _asked()
        with self.session.guard:
            view, is_behind = (
                self._slice(asked),
                asked.get("stamp") not in (None, self.session.stamp),
            )
            if is_behind and asked.get("action") not in ("look", "stop"):
                raise InputError(_BEHIND)
            self._apply(asked)
            return self._messages.frame(*view, self._wash(asked))

    def _wash(self, asked: Message) -> Wash:
        """The dose, unless another is asked for and the plan has it."""
        washes, number = self._messages.washes(), asked.get("map", 0)
        return washes[number if type(number) is int and 0 <= number < len(washes) else 0]

    def export(self) -> Response:
        """The plan file."""
        with self.session.guard:
            plan, headers = self._shown_plan(_asked()), {}
            try:
                self._write(plan)
            except (InvRobError, OSError) as error:  # the download is then the only copy
                headers["X-Not-Written"] = quote(str(error))
        with tempfile.TemporaryDirectory() as folder:
            plan.save(path := Path(folder) / "plan.mat")
            return Response(path.read_bytes(), 200, headers, "application/octet-stream")

    def end(self) -> Response:
        """Accept the plan or cancel, and have the server stop once it has answered."""
        asked = _asked()
        if self._accept is None:
            abort(404)
        if _one_of(asked, "accept", (True, False)):
            with self.session.guard:
                self._write(plan := self._shown_plan(asked))
            self.accepted = plan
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
                value = asked.get("value")
                value = value if isinstance(value, str | None) else _number(value)
                session.bound(_one_of(asked, "slider", sliders), value)
            case "switch":
                session.switch(_one_of(asked, "relaxed", list(session.stage.sliders)))
            case "visit":
                session.visit(_one_of(asked, "plan", range(len(session.stage.library.weights))))
            case "add":
                if not isinstance(text := asked.get("text"), str) or len(text) > _LONGEST_BOUND:
                    raise InputError(
                        f'A bound is a short text such as "{example_bound(session.problem)}".'
                    )
                session.add_bound(text)
            case "show":
                names = other_names(session.problem, session.extra)
                session.show(_one_of(asked, "structure", names))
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

    def _shown_plan(self, asked: Message) -> Plan:
        """The plan that the page shows, checked on every voxel."""
        if asked.get("serial") != self.session.serial:
            raise InputError(_BEHIND)
        return self.session.plan()

    def _write(self, plan: Plan) -> None:
        if self._out is not None:
            plan.save(self._out)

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
    found: Message = {key: _setting(key, own) for key, own in settings.items()}
    if (number := found.pop("machine", None)) is None:
        return found
    if number not in range(len(machines)):
        raise InputError("There is no such machine. Load the page again.")
    return found | {"machine": machines[int(number)]}


def _setting(key: str, value: object) -> float:
    if not isinstance(value, str):
        return value if type(value) is int else _number(value)
    found = read_number(value, {"": 0}, f"a number for {key.replace('_', ' ')}")
    return int(found) if found.is_integer() else found


def _number(value: object) -> float:
    if not isinstance(value, int | float) or not abs(value) < 1e30:
        raise InputError("The value must be a number such as 2.6.")
    return float(value)
