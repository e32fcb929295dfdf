import asyncio
import threading

from roadmirror.api import route_threads
from roadmirror.api.route_threads import RouteThreads


def stays_on_the_loop(questions):
    """For each model and whether it is asked for one search: where the work was done."""

    async def ask():
        with RouteThreads() as threads:
            return [
                await threads.run(threading.get_ident, model, one_search=one)
                == threading.get_ident()
                for model, one in questions
            ]

    return asyncio.run(ask())


def test_only_a_single_route_on_a_model_that_has_its_indexes_skips_the_threads(fleet_model):
    new_model = fleet_model.varied()
    questions = [(fleet_model, one) for one in (False, True, True, False)] + [(new_model, True)]
    assert stays_on_the_loop(questions) == [False, False, True, False, False]


def test_a_route_on_a_very_large_network_never_holds_up_the_loop(fleet_model, monkeypatch):
    monkeypatch.setattr(route_threads, "_MOST_QUICK_SEGMENTS", len(fleet_model.network) - 1)
    assert stays_on_the_loop([(fleet_model, True)] * 2) == [False, False]
