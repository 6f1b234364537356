"""A loopback proxy that loses or replaces chosen answers of a real server."""

import contextlib
import http.server
import threading

import httpx


@contextlib.contextmanager
def meddling(target, script):
    """Yields the proxy's address and the requests that it has seen.

    Each request takes the next item of `script`: "pass", "drop" (the server answers, and the
    answer is lost), or a status to answer with in the server's place. After those, all pass.
    """
    seen = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            action = script.pop(0) if script else "pass"
            seen.append(self.headers.get("Idempotency-Key"))
            answer = (
                httpx.Response(action, headers={"Retry-After": "0"})
                if type(action) is int
                else None
            )
            answer = answer or upstream.request(
                self.command, self.path, content=body, headers=dict(self.headers)
            )
            if action != "drop":
                self.send_response(answer.status_code)
                for name, value in answer.headers.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(answer.content)

        do_GET = do_PUT = do_POST = do_DELETE = relay

        def log_message(self, *_):
            pass

    with (
        httpx.Client(base_url=target, trust_env=False, timeout=60) as upstream,
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy,
    ):
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_port}", seen
        finally:
            proxy.shutdown()
