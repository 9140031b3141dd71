"""TLS for a scheduler that must outlive its workers' connections.

A write to a worker whose job has ended leaves an entry in OpenSSL's error queue, which all connections of a
thread share. Some versions of Python do not clear it, so a sound connection raises it next, and is dropped
(issue 148594 of python/cpython). Dask closes a connection as soon as it fails, so the sockets here clear the
queue as they close. `queue_cluster` is the caller.
"""

import ssl
from typing import Any

from distributed import Security


class _SelfClearingSocket(ssl.SSLSocket):
    def close(self) -> None:
        super().close()
        # Python has no function that only clears the queue, but it does so whenever it makes a TLS object.
        self.context.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO(), server_side=self.server_side)


class IsolatedSecurity(Security):
    """Dask's TLS settings, with which one connection's failure does not spread to another."""

    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _with_self_clearing_sockets(super().get_connection_args(role))

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _with_self_clearing_sockets(super().get_listen_args(role))


def _with_self_clearing_sockets(arguments: dict[str, Any]) -> dict[str, Any]:
    arguments["ssl_context"].sslsocket_class = _SelfClearingSocket
    return arguments
