"""aiomqtt's client, made fit for a loop that outlives its connections.

This is the one place that reaches into aiomqtt, for what it has no public way to do.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import aiomqtt

from gridloop.adapters.sockets import discard_unsent


class Client(aiomqtt.Client):
    """Serves one connection. `deliver` is given each message's topic, payload and retain flag."""

    def __init__(
        self, deliver: Callable[[str, bytes, bool], None], host: str, port: int, **options: Any
    ) -> None:
        super().__init__(host, port, **options)
        self._deliver = deliver
        self._client.connect_timeout = self.timeout

    @property
    def is_lost(self) -> bool:
        return self._disconnected.done()

    async def lost(self) -> None:
        await asyncio.wait([self._disconnected])

    def abort(self) -> None:
        """Close without a goodbye, so that the broker sends the will and nothing arrives late."""
        if not self.is_lost:
            self._disconnected.set_result(None)
        elif not self._disconnected.cancelled():
            self._disconnected.exception()  # Or asyncio logs it as never retrieved.
        if sock := self._client.socket():
            discard_unsent(sock)  # type: ignore[arg-type]
            self._client._sock_close()
        self._release()

    def _release(self) -> None:
        """aiomqtt would leave these to wait out their timeouts, and so hold up a tick."""
        for published in self._pending_publishes.values():
            published.set()
        answers: list[asyncio.Future[Any]] = [self._connected, *self._pending_subscribes.values()]
        for answer in answers:
            if not answer.done():
                answer.set_exception(aiomqtt.MqttError("closed"))
                answer.exception()

    def _on_disconnect(self, *details: Any) -> None:
        # aiomqtt asks the wait for the broker's greeting how it ended, which fails if we gave up.
        if not self._connected.cancelled():
            super()._on_disconnect(*details)
        self._release()

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        # Handled on arrival: aiomqtt's queue grows without bound, or else drops the newest.
        with suppress(UnicodeDecodeError):
            self._deliver(message.topic, message.payload, message.retain)

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        # The thread that connects cannot be cancelled, and may finish after we have given up.
        if self.is_lost:
            sock.close()
            raise ConnectionAbortedError
        super()._on_socket_open(client, userdata, sock)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def write() -> None:
            try:
                client.loop_write()
            except OSError:
                self.abort()

        def watch() -> None:
            # By now the socket may be closed, and its number another's.
            if client.socket() is sock:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)
