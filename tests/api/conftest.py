from contextlib import ExitStack
from datetime import datetime

import pytest
from fastapi.testclient import TestClient

from roadmirror.api.app import create_app
from roadmirror.api.settings import ServerSettings
from roadmirror.service.service import Service

NOW = "2026-03-02T07:42:00Z"


@pytest.fixture
def serve(town_store, tmp_path_factory):
    """Start the real service in this process, its manual clock at NOW, and return a client."""
    with ExitStack() as stack:

        def start(store=town_store, **options):
            state = str(tmp_path_factory.mktemp("state"))
            settings = ServerSettings(store=store, state=state, clock="manual", **options)
            service = stack.enter_context(Service(settings))
            service.cycle(int(datetime.fromisoformat(NOW).timestamp() * 1000))
            app = create_app(settings, service)
            return stack.enter_context(TestClient(app, raise_server_exceptions=False))

        yield start


@pytest.fixture
def client(serve):
    return serve()
