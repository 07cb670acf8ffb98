"""Keeping the other sites that are open in a browser away from a server on this computer."""

import ipaddress
from typing import Any
from urllib.parse import urlsplit

from tornado import routing, web
from tornado.httputil import HTTPServerRequest

from neuropil.errors import UserError


def is_loopback(host: str) -> bool:
    """Tell whether a name or an address always means this computer."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def has_foreign_host(request: HTTPServerRequest, bound_to: str) -> bool:
    """Tell whether a request reached a private server under another site's name.

    Any site can point its own name to this computer, and would then need no permission.
    """
    return is_loopback(bound_to) and not is_loopback(request.host_name)


class _FromElsewhere(routing.Matcher):
    """Matches the requests that a page of another site has sent."""

    def __init__(self, bound_to: str) -> None:
        self._bound_to = bound_to

    def match(self, request: HTTPServerRequest) -> dict[str, Any] | None:
        origin = request.headers.get("Origin")
        is_own = origin is None or urlsplit(origin).netloc.lower() == request.host.lower()
        return None if is_own and not has_foreign_host(request, self._bound_to) else {}


def start_neuroglancer(host: str, port: int) -> None:
    """Start Neuroglancer's server, so that it answers its own page and no other site."""
    from neuroglancer import server

    server.set_server_bind_address(host, port)
    try:
        server.start()
    except OSError as error:
        raise UserError(f"Cannot serve on {host}:{port}: {error}. Try port=0.") from error
    refusal = (_FromElsewhere(host), web.ErrorHandler, {"status_code": 403})
    server.global_server.app.add_handlers(".*", [refusal])  # which come before its own
