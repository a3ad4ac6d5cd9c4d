"""A container's health check: `python -m worker.health` exits 0 if this host has a live worker."""

import socket
import sys

from worker.settings import WorkerSettings
from worker.store import Store

if __name__ == "__main__":
    sys.exit(socket.gethostname() not in Store(WorkerSettings()).census().workers)
