"""Stopping at once on Ctrl-C.

Python runs a signal handler only between bytecodes, and one factorisation or kernel can take
many seconds. They release the GIL, though, so another thread can clean up and end the process.
That thread learns of a signal through a pair of sockets, to which Python writes its number.
"""

import os
import signal
import socket
import threading

from ...formats.atomic import abandon_drafts

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def exit_on_signals() -> None:
    """On SIGINT or SIGTERM, remove unfinished files and exit with 128 plus the signal's number."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def exit_when_signalled() -> None:
        with sender:  # this reference keeps it open
            number = None
            while number not in _STOP_SIGNALS:
                (number,) = receiver.recv(1)
            abandon_drafts()
            try:
                os.write(2, b"\ninterrupted\n")
            finally:
                os._exit(128 + number)

    threading.Thread(target=exit_when_signalled, daemon=True).start()
    signal.set_wakeup_fd(sender.fileno())
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: None)  # the main thread leaves it to the other
