"""nginx, sharing requests among gateways in turn."""

import socket
import subprocess

from .gateway import require, reserve
from .running import Endpoint, eventually

CONFIGURATION = """
daemon off;
master_process off;
pid nginx.pid;
events {{ worker_connections 512; }}
http {{
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    upstream gateways {{ {servers} keepalive 16; }}
    server {{
        listen {host};
        client_max_body_size 0;
        location / {{
            proxy_pass http://gateways;
            proxy_http_version 1.1;
            proxy_set_header Host $http_host;
            proxy_set_header Connection "";
            proxy_request_buffering off;
            proxy_buffering off;
            add_header X-Gateway $upstream_addr always;
        }}
    }}
}}
"""


class Balancer(Endpoint):
    """Runs for a `with` block. Each answer's `x-gateway` header is the address that it came from."""

    def __init__(self, directory, gateways):
        self._holder = reserve()
        super().__init__(self._holder.getsockname()[1])
        self.directory, self.config = directory, directory / "nginx.conf"
        servers = " ".join(f"server {gateway.host} max_fails=0;" for gateway in gateways)
        self.config.write_text(CONFIGURATION.format(servers=servers, host=self.host))

    def __enter__(self):
        command = [require("nginx"), "-e", "stderr", "-p", self.directory, "-c", self.config]
        self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        try:
            eventually(self._listens, "nginx listens")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._holder.close()

    def _listens(self):
        assert self.process.poll() is None, "nginx exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
