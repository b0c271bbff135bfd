"""The web stage."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from threading import Event, Thread

import uvicorn

from gridlens._live.config import Config
from gridlens._live.inputs.listeners import bind
from gridlens._live.outage import Outage
from gridlens._live.web.access import AccessControl
from gridlens._live.web.pool import Pool
from gridlens._live.web.routes import make_app

_log = logging.getLogger(__name__)

_GRACE_S = 2


def serve(config: Config, stop: Event) -> None:
    with serving(config) as address:
        _log.info("the page is at %s", address)
        stop.wait()


@contextmanager
def serving(config: Config) -> Iterator[str]:
    """Gives the page's address. A fault of the settings raises InputError before any request."""
    host, token = config.web.host, config.web.token()
    with closing(Pool(config.database)) as pool, bind(host, config.web.port, "tcp") as socket:
        app = AccessControl(make_app(config, pool), token)
        with suppress(Outage), pool.connection():
            pass
        settings = uvicorn.Config(
            app,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="warning",
            access_log=False,  # someone may put the token in an address
            server_header=False,
            timeout_graceful_shutdown=_GRACE_S,
        )
        settings.load()
        server = uvicorn.Server(settings)
        address = f"http://{f'[{host}]' if ':' in host else host}:{socket.getsockname()[1]}/"
        # On the main thread, uvicorn would take over the process's signals.
        thread = Thread(target=server.run, args=([socket],), name="page", daemon=True)
        thread.start()
        try:
            yield address
        finally:
            server.should_exit = True
            thread.join()
