"""A transforming webhook."""

import json
import threading
from concurrent.futures import Future
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from .gateway import _assignments

SECRET = "known/to+the+webhook"


class Job:
    """One event. `done` gets what the webhook's function returned or raised."""

    def __init__(self, webhook, headers, body):
        self.webhook, self.headers, self.body = webhook, headers, body
        self.event, self.done = json.loads(body), Future()
        context = self.event.get("getObjectContext", {})
        self.url = urlsplit(context.get("inputS3Url", ""))
        self.route, self.token = context.get("outputRoute"), context.get("outputToken")

    def original(self, **headers):
        assert self.url.netloc == self.webhook.gateway.host
        return self.webhook.gateway.call("GET", f"{self.url.path}?{self.url.query}", headers, account=None)

    def answer(self, s3=None, **fields):
        address = {"RequestRoute": self.route, "RequestToken": self.token}
        return (s3 or self.webhook.s3).write_get_object_response(**address | fields)


def shout(job):
    return job.answer(Body=job.original().body.upper())


class Webhook(ThreadingHTTPServer):
    """Calls `work` with each `Job`, for a `with` block, and answers 500 if that raises."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            job = Job(self.server, self.headers, self.rfile.read(int(self.headers["content-length"])))
            self.server.jobs.append(job)
            try:
                job.done.set_result(self.server.work(job))
            except BaseException as error:
                job.done.set_exception(error)
            self.send_response(500 if job.done.exception() else 200)
            self.send_header("content-length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.url, self.work, self.jobs = f"http://127.0.0.1:{self.server_port}/hook", shout, []

    def table(self, name, bucket, **more):
        entry = {"bucket": bucket, "url": self.url, "account": "alice", "secret": SECRET}
        return f"\n[transforms.{name}]\n{_assignments(entry | more)}"

    def attach(self, gateway):
        # Left to itself, boto3 puts the route in front of the host's name.
        self.gateway, self.s3 = gateway, gateway.client(inject_host_prefix=False)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01]).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
