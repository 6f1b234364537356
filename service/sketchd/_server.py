"""Running the service: listening, becoming ready, and draining on a signal."""

import contextlib
import functools
import logging
import signal
import socket
import threading
from typing import Any, cast

import uvicorn

from sketchcore import ServiceError
from sketchcore._kernels import thread_count
from sketchd._logs import json_logs, log
from sketchd._own_loops import MovingHttp, OwnLoops
from sketchd._process import end_loading
from sketchd._service import Service
from sketchd._settings import Settings
from sketchd._warm_up import warm_up
from sketchd.api import create_app

_DRAIN_SECONDS = 20
_IDLE_SECONDS = 75
# Where more connections write at once, they wait for one another's commits in any case.
_OWN_LOOPS = 4


def _listen(settings: Settings) -> socket.socket:
    try:
        found = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        settings.require_safe_address(str(address[0]))
        return socket.create_server(address, family=family, backlog=2048)
    except ValueError as error:
        raise ServiceError(str(error)) from None
    except OSError as error:
        place = f"{settings.host} port {settings.port}"
        raise ServiceError(f"cannot listen on {place}: {error.strerror}") from None


def _configure(service: Service, loops: OwnLoops) -> uvicorn.Config:
    settings = service.settings
    config = uvicorn.Config(
        create_app(service),
        workers=1,  # The state allows one, whatever WEB_CONCURRENCY says.
        http=cast(Any, functools.partial(MovingHttp, loops)),
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=_IDLE_SECONDS,
        timeout_graceful_shutdown=_DRAIN_SECONDS,
        ssl_certfile=settings.ssl_certfile,
        ssl_keyfile=settings.ssl_keyfile,
    )
    try:
        config.load()
    except OSError as error:
        raise ServiceError(f"cannot load --ssl-certfile and --ssl-keyfile: {error}") from None
    return config


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT. Health checks are answered while the sketches load."""
    thread_count()  # A bad SKETCHD_THREADS must stop the start, and not a logged batch.
    failures: list[Exception] = []
    with (
        json_logs(settings.log_level),
        _listen(settings) as listener,
        contextlib.closing(Service(settings)) as service,
        contextlib.closing(OwnLoops(_OWN_LOOPS)) as loops,
    ):
        server = uvicorn.Server(_configure(service, loops))

        def stop(*_: object) -> None:
            server.should_exit = True

        def prepare() -> None:
            try:
                warm_up()
                end_loading()
                service.recover()
            except Exception as error:
                if not server.should_exit:
                    log(logging.ERROR, "start failed", exc_info=True)
                    failures.append(error)
                    stop()

        # uvicorn raises the signal again after draining. With these handlers the exit is clean.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, stop)
        host, port = listener.getsockname()[:2]
        scheme = "https" if settings.ssl_certfile else "http"
        url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"
        log(logging.INFO, "listening", url=url, data_dir=settings.data_dir)
        starting = threading.Thread(target=prepare, name="sketchd-start")
        starting.start()
        try:
            server.run([listener])
        finally:
            starting.join()
        log(logging.INFO, "stopped")
    if failures:
        raise ServiceError(f"cannot start on {settings.data_dir}: {failures[0]}")
