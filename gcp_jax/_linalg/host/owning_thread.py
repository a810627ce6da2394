"""Keeps a SuperLU factorization from one callback to the next, without leaking it.

SciPy frees one only under the thread state that made it, and a callback's ends with the call.
"""

import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


def owned_by_thread(make: Callable[[], Callable]) -> Callable:
    """The function `make()`, which a thread of its own makes, and drops once it is out of use."""
    made: Future = Future()
    box: list[Callable] = []
    released: queue.SimpleQueue = queue.SimpleQueue()

    def keep() -> None:
        try:
            box.append(make())
        except Exception as error:
            made.set_exception(error)
        else:
            made.set_result(None)
            released.get()
            box.clear()

    def release() -> None:
        released.put(None)
        if thread.ident != threading.get_ident():
            thread.join()  # or at exit, the interpreter would drop it first

    def borrowed(argument: Any) -> Any:
        return box[0](argument)

    thread = threading.Thread(target=keep, daemon=True)
    thread.start()
    weakref.finalize(borrowed, release)
    made.result()
    return borrowed
