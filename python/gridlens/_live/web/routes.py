"""The addresses that the page's server answers, as docs/guides/monitor.md lists them."""

from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from typing import Annotated, Any

from fastapi import APIRouter, FastAPI, HTTPException, Query, Request
from fastapi.responses import JSONResponse, Response

from gridlens._errors import GridlensError
from gridlens._live.config import Config, FeederSettings
from gridlens._live.estimation.calibrated import CalibratedFeeder
from gridlens._live.web import queries
from gridlens._live.web.first_screen import first_screen
from gridlens._live.web.health import exposition, health
from gridlens._live.web.outline import outline
from gridlens._live.web.pool import Pool
from gridlens._network.network import circuit_of

# Not from the system's table, which on Windows may call a script plain text.
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_LONGEST_SPAN_S = 7 * 86400


def make_app(config: Config, pool: Pool) -> FastAPI:
    # FastAPI's own documentation pages would load their scripts from another site.
    app = FastAPI(openapi_url=None)
    app.include_router(_api(config, pool), prefix="/api/v1")
    assets = {
        file.name: (file.read_bytes(), _MEDIA_TYPES[suffix])
        for file in files("gridlens._live.web").joinpath("static").iterdir()
        if (suffix := file.name.rpartition(".")[2]) in _MEDIA_TYPES
    }

    @app.get("/static/{name}")
    async def asset(name: str) -> Response:
        if name not in assets:
            raise HTTPException(404)
        return Response(assets[name][0], media_type=assets[name][1])

    @app.get("/")
    async def page() -> Response:
        return await asset("index.html")

    @app.api_route("/health", methods=["GET", "HEAD"])
    def state() -> Response:
        with pool.connection() as database:
            return JSONResponse(health(database, config.feeders))

    @app.get("/metrics")
    def metrics() -> Response:
        found = None
        with suppress(GridlensError), pool.connection() as database:
            found = health(database, config.feeders)
        return Response(exposition(found), media_type="text/plain; version=0.0.4; charset=utf-8")

    @app.exception_handler(GridlensError)
    def unavailable(request: Request, error: GridlensError) -> Response:
        detail = "the database cannot be read; the monitor's log says why"
        return JSONResponse({"status": "down", "detail": detail}, 503)

    return app


def _api(config: Config, pool: Pool) -> APIRouter:
    api = APIRouter()
    settings = {feeder.name: feeder for feeder in config.feeders}
    networks = {name: CalibratedFeeder(one).network for name, one in settings.items()}
    outlines = {name: outline(circuit_of(network)) for name, network in networks.items()}

    def find(name: str) -> FeederSettings:
        if name not in settings:
            raise HTTPException(404, "there is no such feeder")
        return settings[name]

    def answer(query: Callable[..., Any], *arguments: object) -> Response:
        with pool.connection() as database:
            found = query(database, *arguments)
        return JSONResponse(found)

    @api.get("/feeders")
    def feeders() -> Response:
        return answer(lambda database: [queries.status(database, one) for one in config.feeders])

    @api.get("/feeders/{name}/network")
    def network(name: str) -> Response:
        return JSONResponse(outlines[find(name).name])

    @api.get("/feeders/{name}/summary")
    def summary(name: str) -> Response:
        return answer(first_screen, find(name))

    @api.get("/feeders/{name}/estimate")
    def estimate(name: str) -> Response:
        return answer(queries.estimate, find(name).name)

    @api.get("/feeders/{name}/curve")
    def curve(
        name: str,
        element: str | None = None,
        span_s: Annotated[float, Query(gt=0, le=_LONGEST_SPAN_S)] = 3600,
    ) -> Response:
        feeder = find(name)
        elements = outlines[name]["sources"]
        if element is not None:
            known = (*elements, *outlines[name]["loads"])
            if not (elements := [one for one in known if one.lower() == element.lower()]):
                raise HTTPException(404, "the feeder has no such load, generator or source")
        return answer(queries.curve, feeder, elements, span_s)

    @api.get("/feeders/{name}/meters")
    def meters(name: str) -> Response:
        return answer(queries.meters, find(name).name)

    @api.get("/feeders/{name}/alarms")
    def alarms(
        name: str, per_kind: Annotated[int | None, Query(ge=0, le=10**6)] = None
    ) -> Response:
        return answer(queries.alarms, find(name), per_kind)

    @api.get("/set-aside")
    def set_aside() -> Response:
        return answer(queries.set_aside)

    return api
