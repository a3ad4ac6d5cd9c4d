"""Celery, configured to carry names and nothing else: the store holds every fact."""

from typing import Any

from celery import Celery
from kombu import Queue
from kombu.transport.redis import Channel, Transport
from kombu.utils.json import dumps

from worker.connection import connection_options

STEP_TASK, PREPARE_TASK = "nestrisk.step", "nestrisk.prepare"

QUEUES = ("nestrisk:queue:new", "nestrisk:queue:running")
"""First steps, and all later ones. Workers take from the two in turn, so neither starves."""

_UNUSED_URL = "redis://localhost"
"""Kombu warns unless its URL has a host. Connections are made from the store's URL instead."""
_PUSH = "#!lua flags=allow-oom\nreturn redis.call('LPUSH', KEYS[1], ARGV[1])"


class _Channel(Channel):
    """Kombu's channel, on a connection made as the store's is."""

    def _connparams(self, asynchronous: bool = False) -> dict[str, Any]:
        # Kombu reads a URL in its own way, and fails on options that redis-py takes.
        client: Any = self.connection.client
        options = connection_options(client.transport_options["store_url"])
        self.connection_class = options["connection_class"]
        polled = super()._connparams(asynchronous)["connection_class"]  # type: ignore[misc]
        return {"db": 0, **options, "connection_class": polled}

    def _put(self, queue: str, message: Any, **_: Any) -> None:
        # A full store must still carry the steps that end its jobs, and so free it.
        with self.conn_or_acquire() as client:
            client.eval(_PUSH, 1, queue, dumps(message))


class StoreTransport(Transport):
    Channel = _Channel


def celery_app(redis_url: str) -> Celery:
    app = Celery("nestrisk", set_as_current=False)
    app.conf.update(
        broker_read_url=_UNUSED_URL,
        broker_write_url=_UNUSED_URL,
        broker_transport=f"{__name__}:{StoreTransport.__name__}",
        broker_transport_options={
            "store_url": redis_url,
            "max_retries": 0,
            "priority_steps": [0],
            # Leases bring back lost steps, within seconds rather than an hour.
            "ack_emulation": False,
        },
        broker_connection_max_retries=None,
        broker_connection_retry_on_startup=True,
        broker_channel_error_retry=True,
        accept_content=["json"],
        task_queues=[Queue(name, routing_key=name) for name in QUEUES],
        task_default_queue=QUEUES[0],
        task_ignore_result=True,
        task_publish_retry=False,
        # Together, these two keep a busy process from holding a message that another could run.
        task_acks_late=True,
        worker_prefetch_multiplier=1,
        worker_enable_prefetch_count_reduction=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        # With remote control, a worker can crash when Redis restarts.
        worker_enable_remote_control=False,
        worker_proc_alive_timeout=120,
    )
    return app
