"""Access to the API: tokens, roles, throttling, and the size and encoding of what may be sent."""

import json
import math
import re
import time
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPBearer
from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from edgetune.service.errors import Forbidden
from edgetune.service.service import Service
from edgetune.service.storage.users import Role, TokenAuthenticator, User
from edgetune.web.problems import problem

API = "/api/v1"
BODY_LIMIT = 64 * 1024  # bytes
FAILURES, FAILURE_WINDOW = 10, 60.0  # wrong tokens from one address, in so many seconds
_ADDRESSES_REMEMBERED = 1000
_SURROGATE = re.compile("[\ud800-\udfff]")


class Throttle:
    def __init__(self) -> None:
        self._failures: OrderedDict[str, deque[float]] = OrderedDict()

    def fail(self, address: str, now: float) -> float:
        """Count a failure. Returns the seconds for which the address is throttled, or 0."""
        recent = self._failures.setdefault(address, deque(maxlen=FAILURES + 1))
        recent.append(now)
        self._failures.move_to_end(address)
        if len(self._failures) > _ADDRESSES_REMEMBERED:
            self._failures.popitem(last=False)
        return max(0.0, recent[0] + FAILURE_WINDOW - now) if len(recent) > FAILURES else 0.0


class AuthMiddleware:
    """Middleware, so that no body is read for a stranger. A valid token is never held up."""

    def __init__(
        self, app: ASGIApp, authenticator: TokenAuthenticator, body_limits: Mapping[str, int]
    ) -> None:
        self._app, self._authenticator, self._body_limits = app, authenticator, body_limits
        self._throttle = Throttle()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        limit = self._body_limits.get(scope["path"], BODY_LIMIT)
        refusal = self._sign_in(scope) if scope["path"].startswith((API, "/metrics")) else None
        length = Headers(scope=scope).get("content-length", "")
        if refusal is None and length.isdecimal() and int(length) > limit:
            refusal = problem(413, _too_large(limit))
        receive = _limited(receive, limit)
        if scope["path"] not in self._body_limits:  # those routes take files, and the rest JSON
            receive = _unicode_only(receive)
        await (refusal or self._app)(scope, receive, send)

    def _sign_in(self, scope: Scope) -> Response | None:
        scheme, _, token = Headers(scope=scope).get("authorization", "").partition(" ")
        challenge = {"WWW-Authenticate": "Bearer"}
        if scheme.lower() != "bearer" or not token.strip():
            return problem(401, "send a token as 'Authorization: Bearer TOKEN'", challenge)
        if user := self._authenticator.identify(token.strip()):
            scope.setdefault("state", {})["user"] = user
            return None
        address = scope["client"][0] if scope.get("client") else ""
        if wait := self._throttle.fail(address, time.monotonic()):
            return problem(429, "too many wrong tokens", {"Retry-After": str(math.ceil(wait))})
        return problem(401, "the token is unknown or has been revoked", challenge)


def _too_large(limit: int) -> str:
    return f"the body is larger than the limit of {limit:,} bytes"


def _limited(receive: Receive, limit: int) -> Receive:
    received = 0

    async def counting() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        if received > limit:
            raise HTTPException(413, _too_large(limit))
        return message

    return counting


def _unicode_only(receive: Receive) -> Receive:
    """JSON can spell half of a surrogate pair, which can be neither stored nor sent back."""
    body = bytearray()

    async def checking() -> Message:
        message = await receive()
        body.extend(message.get("body", b""))
        if body and message["type"] == "http.request" and not message.get("more_body"):
            _check_unicode(bytes(body))
        return message

    return checking


def _check_unicode(body: bytes) -> None:
    try:
        document = json.loads(body)
        members = document.items() if isinstance(document, dict) else [("body", document)]
        faulty = [
            k for k, v in members if _SURROGATE.search(json.dumps([k, v], ensure_ascii=False))
        ]
    except (ValueError, RecursionError):
        return  # the route refuses it
    if faulty:
        key = faulty[0].encode(errors="backslashreplace").decode()
        raise HTTPException(422, f"{key}: the text holds a lone surrogate, which is not Unicode")


def _at_least(role: Role) -> Callable[..., Awaitable[User]]:
    async def user_of(request: Request, _: object = Depends(_BEARER)) -> User:
        user: User = request.state.user
        if not user.role.covers(role):
            raise Forbidden(f"this needs the role {role}, and {user.name} has the role {user.role}")
        return user

    return user_of


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


_BEARER = HTTPBearer(auto_error=False)  # only tells OpenAPI what AuthMiddleware asks for
signed_in = Depends(_at_least(Role.VIEWER))
Viewer = Annotated[User, signed_in]
Operator = Annotated[User, Depends(_at_least(Role.OPERATOR))]
Engineer = Annotated[User, Depends(_at_least(Role.ENGINEER))]
TheService = Annotated[Service, Depends(_service)]
