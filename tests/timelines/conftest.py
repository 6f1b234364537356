import pytest

from sketchcore import Timeline
from tests.support.server import passing


@pytest.fixture
def create_timeline(client):
    """Makes timelines on the server, and deletes them afterwards."""
    yield from passing(client, client.create_timeline)


@pytest.fixture(params=["local", "remote"])
def timeline(request):
    """Makes timelines. A test that uses it runs on `Timeline`, and again on a real server."""
    return Timeline if request.param == "local" else request.getfixturevalue("create_timeline")
