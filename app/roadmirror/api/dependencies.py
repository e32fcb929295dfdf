"""What an endpoint can ask for by annotating a parameter.

These are coroutines because FastAPI would send a plain function to a thread and back.
"""

from typing import Annotated, cast

from fastapi import Depends, Request

from roadmirror.api.responses.caching import ResponseCache
from roadmirror.api.settings import ServerSettings
from roadmirror.service.publisher import Publication
from roadmirror.service.service import Service


async def _service(request: Request) -> Service:
    return cast(Service, request.app.state.service)


async def _settings(request: Request) -> ServerSettings:
    return cast(ServerSettings, request.app.state.settings)


async def _cache(request: Request) -> ResponseCache:
    return cast(ResponseCache, request.app.state.cache)


async def _latest(request: Request) -> Publication:
    return (await _service(request)).latest


ServiceDep = Annotated[Service, Depends(_service)]
SettingsDep = Annotated[ServerSettings, Depends(_settings)]
CacheDep = Annotated[ResponseCache, Depends(_cache)]
LatestDep = Annotated[Publication, Depends(_latest)]
