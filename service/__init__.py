"""The HTTP service and the command line. The Python interface is `service.client`."""

__all__: list[str] = []
