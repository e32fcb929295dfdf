import asyncio
import random
import threading

import pytest
from fastapi import Request

from roadmirror.api.responses.caching import ResponseCache
from roadmirror.errors import InputError, RoadmirrorError

NOISE = random.Random(0).randbytes(600_000)  # does not compress


class Maker:
    def __init__(self):
        self.threads = []

    def __call__(self):
        self.threads.append(threading.current_thread())
        return [NOISE[:7], NOISE[7:]]


def respond(cache, make, key="a", version=1):
    request = Request({"type": "http", "headers": []})
    return cache.respond(request, key=key, version=version, media_type="text/csv", make=make)


async def read(response):
    return b"".join([piece async for piece in response.body_iterator])


def test_many_readers_share_bytes_made_once_off_the_loop():
    async def scenario():
        cache, make = ResponseCache(10**7), Maker()
        responses = await asyncio.gather(*(respond(cache, make) for _ in range(50)))
        assert {await read(response) for response in responses} == {NOISE}
        assert len(make.threads) == 1
        assert threading.current_thread() not in make.threads
        await respond(cache, make, version=2)
        assert len(make.threads) == 2

    asyncio.run(scenario())


def test_past_the_budget_the_least_recently_used_goes():
    async def scenario():
        cache, makers = ResponseCache(1_500_000), {key: Maker() for key in "abc"}
        for key in "abacab":
            await respond(cache, makers[key], key)
        assert [len(maker.threads) for maker in makers.values()] == [1, 2, 1]

    asyncio.run(scenario())


def test_a_failure_is_not_kept():
    def fail():
        raise InputError("Not this time.")

    async def scenario():
        cache = ResponseCache(10**7)
        with pytest.raises(InputError):
            await respond(cache, fail)
        assert await read(await respond(cache, Maker())) == NOISE

    asyncio.run(scenario())


def test_unfinished_downloads_of_old_snapshots_cannot_fill_the_memory():
    async def scenario():
        cache = ResponseCache(1_000_000)
        downloads = [await respond(cache, Maker(), version=version) for version in (1, 2)]
        with pytest.raises(RoadmirrorError) as refusal:
            await respond(cache, Maker(), version=3)
        assert refusal.value.code == "overloaded"
        for download in downloads:
            await read(download)
        assert await read(await respond(cache, Maker(), version=3)) == NOISE

    asyncio.run(scenario())
