import pytest
import scipy.linalg  # noqa: F401  (Loads the second BLAS, so that it is limited too.)
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from sketchcore import Sketch
from tests.support.releases import RELEASES, Release
from tests.support.server import Server, passing

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest files start first, so that parallel workers finish together."""
    items.sort(key=lambda item: item.path.name not in ("test_spark.py", "test_installation.py"))


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Where tests share the cores, BLAS threads that wait for each other take far longer."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One real server, shared by the tests that need no settings of their own."""
    with Server(tmp_path_factory.mktemp("data")) as running:
        yield running


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    """A test that uses it runs once for each release, whose real code it can call."""
    return Release.checked_out(request.param)


@pytest.fixture
def client(server):
    with server.client() as connected:
        yield connected


@pytest.fixture
def http(server):
    with server.http() as bare:
        yield bare


@pytest.fixture
def create(client):
    """Makes sketches on the server, and deletes them afterwards."""
    yield from passing(client, client.create)


@pytest.fixture(params=["local", "remote"])
def make(request):
    """Makes sketches. A test that uses it runs on `Sketch`, and again on a real server."""
    return Sketch if request.param == "local" else request.getfixturevalue("create")


def pytest_make_parametrize_id(val, argname):
    """Parallel workers must name each case alike, and compressed bytes hold the time."""
    return argname if isinstance(val, bytes) else None
