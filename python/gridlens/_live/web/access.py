"""Who may see the page, and what a browser may do with it."""

import os
from base64 import b64decode
from hmac import compare_digest
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gridlens._live.services import WebSettings, is_loopback

# With trusted types and no policy to make one, the browser refuses to parse any text as markup.
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class AccessControl:
    """Middleware for every route. With a token, each request must carry it.

    With none, each must be addressed to loopback. Otherwise any site could read the page through a
    visitor's browser, by pointing a name of its own at 127.0.0.1.
    """

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app = app
        self._token = None if token is None else os.fsencode(token)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        answer = self._refusal(Headers(scope=scope)) or self._app
        await answer(scope, receive, send_with_headers)

    def _refusal(self, headers: Headers) -> Response | None:
        if self._token is None:
            if is_loopback(_host_name(headers.get("host", ""))):
                return None
            detail = f"to serve the page under this name, set a token in {WebSettings.TOKEN}"
            return JSONResponse({"detail": detail}, 403)
        if compare_digest(_offered(headers.get("authorization", "")), self._token):
            return None
        detail = "give the token as a bearer token, or as the password with any user name"
        challenge = {"WWW-Authenticate": 'Basic realm="gridlens", charset="UTF-8"'}
        return JSONResponse({"detail": detail}, 401, challenge)


def _host_name(header: str) -> str:
    try:
        return urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""


def _offered(authorization: str) -> bytes:
    scheme, _, credentials = authorization.encode("latin-1").partition(b" ")
    if scheme.lower() == b"bearer":
        return credentials.strip()
    try:
        return b64decode(credentials).partition(b":")[2] if scheme.lower() == b"basic" else b""
    except ValueError:
        return b""
