"""How a process is told to stop."""

import asyncio
import contextlib
import signal
from collections.abc import Callable, Coroutine, Iterator
from typing import Any


@contextlib.contextmanager
def on_stop_signal(action: Callable[[], object]) -> Iterator[None]:
    """Ctrl-C and SIGTERM call `action`. Windows has no loop.add_signal_handler, so this uses plain handlers."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    previous = [signal.signal(number, lambda *_: action()) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)


def run_until_signal(main: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
    # aiomqtt needs a selector, and Windows' usual loop has none.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        stop = asyncio.Event()
        loop = runner.get_loop()
        with on_stop_signal(lambda: loop.call_soon_threadsafe(stop.set)):
            runner.run(main(stop))
