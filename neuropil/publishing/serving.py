"""Serving a published folder, with the byte ranges that its shards need."""

import asyncio
import json
import logging
import socket
import webbrowser
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote, urlsplit

from pydantic import Field
from tornado import httpserver, netutil, web

from neuropil.errors import UserError, install_command
from neuropil.publishing.origins import has_foreign_host, is_loopback, start_neuroglancer
from neuropil.publishing.site import LOOPBACK, Site

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Serving:
    """The options of `neuropil serve`. conf/serve.yaml explains each."""

    site: str
    host: str
    port: Annotated[int, Field(ge=0, lt=2**16)]
    viewer: Annotated[str, Field(pattern=r"^https?://[^/]")] | None
    browser: bool


class _Files(web.StaticFileHandler):
    """Serves files. Of all the pages in a browser, only the viewer may read them."""

    def set_default_headers(self) -> None:
        self.set_header("Cache-Control", "no-store")  # another folder may be here tomorrow
        if (origin := self.request.headers.get("Origin")) in self.settings["origins"]:
            self.set_header("Access-Control-Allow-Origin", str(origin))
            self.set_header("Access-Control-Allow-Headers", "Range")
            self.set_header("Access-Control-Expose-Headers", "Content-Range")
            self.set_header("Access-Control-Allow-Private-Network", "true")

    def prepare(self) -> None:
        if has_foreign_host(self.request, self.settings["bound_to"]):
            raise web.HTTPError(403)

    def options(self, path: str) -> None:
        self.set_status(204)

    def compute_etag(self) -> None:
        """Give none, since that would read the whole shard."""


def serve(job: Serving) -> None:
    """Serve a folder and a viewer of it, until the process is interrupted."""
    site = Site(Path(job.site).expanduser().resolve())
    site.state_at(LOOPBACK)  # fails now, if at all
    logging.getLogger().addHandler(logging.NullHandler())  # or tornado would echo our messages
    asyncio.run(_serve(job, site))


async def _serve(job: Serving, site: Site) -> None:
    try:
        sockets = netutil.bind_sockets(job.port, job.host)
    except OSError as error:
        raise UserError(f"Cannot serve on {job.host}:{job.port}: {error}. Try port=0.") from error
    files = f"http://{_public_name(job.host)}:{sockets[0].getsockname()[1]}"
    page = _page(job, site.state_at(files))
    origins = {"{}://{}".format(*urlsplit(page))} if page else set()
    routes: Any = [("/(.*)", _Files, {"path": str(site.path)})]
    application = web.Application(routes, origins=origins, bound_to=job.host)
    httpserver.HTTPServer(application).add_sockets(sockets)
    if not is_loopback(job.host):
        log.warning("Anyone who can reach %s can read %s.", job.host, site.path)
    log.info("The labels are at precomputed://%s/segmentation", files)
    print(page or files, flush=True)
    if page:
        log.info("Open that address. Ctrl+C ends this command")
    if page and job.browser:
        await asyncio.to_thread(webbrowser.open, page)
    await asyncio.Event().wait()


def _page(job: Serving, state: dict[str, Any]) -> str | None:
    """Give the address of a Neuroglancer that shows the `state`, and start one if need be."""
    if job.viewer:
        return f"{job.viewer.partition('#')[0]}#!{quote(json.dumps(state))}"
    if not find_spec("neuroglancer"):
        log.warning(
            "Only the files are served. For a page, give viewer=URL of a hosted Neuroglancer, or "
            "run: %s",
            install_command("viewer"),
        )
        return None
    import neuroglancer

    start_neuroglancer(job.host, 0)
    viewer = neuroglancer.Viewer(allow_credentials=False)
    viewer.set_state(state)
    _VIEWERS.append(viewer)
    return viewer.get_viewer_url()


_VIEWERS: list[Any] = []  # Neuroglancer's server forgets a viewer that nothing else refers to


def _public_name(host: str) -> str:
    if host in ("0.0.0.0", "::"):
        return socket.getfqdn()
    return f"[{host}]" if ":" in host else host
