"""The viewer's server. It answers only on this machine, and only to who knows its token."""

from __future__ import annotations

import asyncio
import hmac
import html
import os
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any
from urllib.parse import urlsplit

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.server.tornado import BokehTornado
from tornado import httpserver, ioloop, netutil, web

from histozarr._errors import InputError
from histozarr.formats._opening import open_image
from histozarr.formats._stores import Location, join
from histozarr.images._image import Image
from histozarr.methods._fit import Fit
from histozarr.study._jobs.index import read_index
from histozarr.study._jobs.layout import RESULTS
from histozarr.study._results.recipes import location_of
from histozarr.viewer._collections import Collection, StudyCollection
from histozarr.viewer._page import Page

_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_TEMPLATE = """{% block preamble %}
<meta name="referrer" content="no-referrer"><link rel="icon" href="data:,">{% endblock %}"""


class Viewer:
    """A running viewer. In Jupyter it shows in the cell; elsewhere, open its `url`."""

    def __init__(self, make_page: Callable[[Document], None], port: int) -> None:
        try:
            sockets = netutil.bind_sockets(port, "127.0.0.1")
        except (OSError, OverflowError) as error:
            raise InputError(f"port: {port} cannot be used ({error}). Give another.") from None
        token, started = secrets.token_urlsafe(24), Future[Callable[[], None]]()
        self.url = f"http://127.0.0.1:{sockets[0].getsockname()[1]}/?token={token}"

        async def serve() -> None:
            loop, ended = ioloop.IOLoop.current(), asyncio.Event()
            application = _Guarded(make_page, token)
            application.initialize(loop)
            server = httpserver.HTTPServer(application)
            server.add_sockets(sockets)
            application.start()
            started.set_result(lambda: loop.add_callback(ended.set))
            await ended.wait()
            application.stop()
            server.stop()

        def run() -> None:
            try:
                asyncio.run(serve())
            except Exception as error:
                started.set_exception(error)

        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()
        self._end = started.result()

    def wait(self) -> None:
        """Block until it is closed, or until Ctrl-C."""
        self._thread.join()

    def close(self) -> None:
        """Stop serving. Every fix has been saved already."""
        if self._thread.is_alive():
            self._end()
            self._thread.join()

    def _repr_html_(self) -> str:
        url = html.escape(self.url)
        return f'<iframe src="{url}" width="100%" height="960" style="border: 0"></iframe>'

    def __repr__(self) -> str:
        return f"<Viewer at {self.url}>"


def view(
    what: Any,
    source: Image | Location | None = None,
    target: Image | Location | None = None,
    *,
    port: int = 0,
) -> Viewer:
    """Start the viewer, in the background of this process.

    Args:
        what: a study's output folder, one of its stacks, or a fit.
        source, target: a fit's images, if it was saved and opened again outside a study.
        port: on 127.0.0.1. By default, any that is free.

    Returns:
        The viewer, with its `url`. Call `close` to stop it.

    Raises:
        InputError: if `what` is none of those, or the port is taken.
    """
    location = what._location if isinstance(what, Fit) else location_of(what)
    out, first = _place_of(location) if location else (None, None)
    if out is not None:
        opened = _Reopened(out)
    elif isinstance(what, Fit):
        images = [given or own for given, own in zip((source, target), what._images, strict=True)]
        if images[0] is None or images[1] is None:
            raise InputError("This fit does not know its images. Give `source` and `target`.")
        lone = Collection(what, open_image(images[0]), open_image(images[1]))
        opened = lambda: lone  # type: ignore[assignment]  # noqa: E731
    else:
        raise InputError(f"{location}: is not in a study's output folder. Name that, or a fit.")

    def make_page(document: Document) -> None:
        document.template = _TEMPLATE
        Page(document, opened(), first)

    return Viewer(make_page, port)


def _place_of(location: str) -> tuple[str | None, str | None]:
    """The output folder, and the name of the item that a store in it belongs to."""
    if not location.endswith(".zarr"):
        return location, None
    out = join(location, "../../..")
    try:
        about = read_index(out).entries[location.removeprefix(f"{out}/")].about
    except (InputError, KeyError):
        return None, None
    return out, f"{about.subject} / {about.owner}"


class _Reopened:
    """A study's results, read again for a new tab if a run has changed them."""

    def __init__(self, out: str) -> None:
        self._out, self._stamp = out, object()
        self()

    def __call__(self) -> Collection:
        index = f"{self._out}/{RESULTS}"
        stamp = os.stat(index).st_mtime_ns if os.path.exists(index) else object()
        if stamp != self._stamp:
            self._stamp, self._collection = stamp, StudyCollection(self._out)
        return self._collection


class _Guarded(BokehTornado):
    """The token leads the path of everything that is served, so no cookie is needed.

    A cookie would go to every other user's server on this machine too.
    """

    def __init__(self, make_page: Callable[[Document], None], token: str) -> None:
        self._token = token
        super().__init__(
            {"/": Application(FunctionHandler(make_page))},
            prefix=f"/{token}",
            extra_websocket_origins=["*"],  # checked below, for any port that a tunnel gives
            use_index=False,
            ico_path="none",
        )

    def find_handler(self, request: Any, **more: Any) -> Any:
        origin = request.headers.get("Origin")
        is_local = request.host_name in _LOOPBACK
        if is_local and (origin is None or urlsplit(origin).netloc == request.host):
            if self._is_token(request.path.split("/")[1:2]):
                return super().find_handler(request, **more)
            if request.path == "/" and self._is_token(request.query_arguments.get("token", [])):
                where = {"url": f"/{self._token}/", "permanent": False}
                return self.get_handler_delegate(request, web.RedirectHandler, where)
        return self.get_handler_delegate(request, web.ErrorHandler, {"status_code": 403})

    def _is_token(self, given: list[Any]) -> bool:
        text = given[0] if given else b""
        return hmac.compare_digest(
            text if isinstance(text, bytes) else text.encode(), self._token.encode()
        )

    def log_request(self, handler: web.RequestHandler) -> None:
        """Nothing: a logged path would hold the token."""
