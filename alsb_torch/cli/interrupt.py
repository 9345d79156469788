"""Stopping at once on Ctrl-C.

Python runs a signal handler only between bytecodes, and one factorisation or kernel can take
many seconds. They release the GIL, though, so another thread can clean up and end the process.
"""

import os
import signal
import socket
import threading

from ..io.atomic import abandon_drafts


def exit_on_signals() -> None:
    """On SIGINT or SIGTERM, remove unfinished files and exit with the usual status."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    stops = (signal.SIGINT, signal.SIGTERM)

    def watch() -> None:
        with sender:
            while (number := receiver.recv(1)[0]) not in stops:
                pass
            abandon_drafts()
            try:
                os.write(2, b"\ninterrupted\n")
            finally:
                os._exit(128 + number)

    threading.Thread(target=watch, daemon=True).start()
    signal.set_wakeup_fd(sender.fileno())
    for number in stops:
        signal.signal(number, lambda *_: None)
