"""Tells systemd that the process is ready, and that it is still at work. Elsewhere it does nothing."""

import contextlib
import os
import socket


def notify(message: str) -> None:
    """`message` is a line of sd_notify, such as "READY=1"."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address and hasattr(socket, "AF_UNIX"):
        if address.startswith("@"):  # an abstract socket
            address = "\0" + address[1:]
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(), address)
