"""Celery, configured to carry step names and nothing else: the store holds every fact."""

from urllib.parse import parse_qsl, urlencode, urlsplit

from celery import Celery
from kombu import Queue

STEP_TASK = "nestrisk.step"

QUEUES = ("nestrisk:queue:new", "nestrisk:queue:running")
"""First steps, and all later ones. Workers take from the two in turn, so neither starves."""

SOCKET_SECONDS = 2.0


def celery_app(redis_url: str) -> Celery:
    app = Celery("nestrisk", set_as_current=False)
    app.conf.update(
        broker_read_url=_broker_url(redis_url),
        broker_write_url=_broker_url(redis_url),
        broker_transport_options={
            "socket_timeout": SOCKET_SECONDS,
            "socket_connect_timeout": SOCKET_SECONDS,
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


def _broker_url(redis_url: str) -> str:
    """Celery's spelling of a redis-py URL."""
    parts = urlsplit(redis_url)
    query = dict(parse_qsl(parts.query))
    scheme = "redis+socket" if parts.scheme == "unix" else parts.scheme
    if "db" in query:
        query["virtual_host"] = query.pop("db")
    if scheme == "rediss":
        query.setdefault("ssl_cert_reqs", "required")
    return f"{scheme}://{parts.netloc}{parts.path}?{urlencode(query)}".removesuffix("?")
