"""Reads stored files in a process of its own, which ends if a read stops advancing.

Some damage makes HDF5 loop for ever while it holds its one lock, so no thread could do this.
"""

import contextlib
import faulthandler
import math
import os
import pickle
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

from tofstream.analysis.vocabulary.errors import UserError

_Content = TypeVar("_Content")

# For one step of a read. A loop shows in the processor's time, which a busy machine or a slow disk does not stretch.
_STEP_CPU_SECONDS = 2.0
_STEP_SECONDS = 20.0
_SHORTEST_STEP_SECONDS = 0.1  # setting the limit starts a thread
_TRIES = 3  # a read may fail because the file grows meanwhile

_next_step_at = math.inf  # never, except in the other process


class DamagedFile(UserError):
    """Its message names the file."""


class OtherProcess:
    """For use in `with`, by one thread. The process starts with the first read, and again after one that ended it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def read(self, function: Callable[..., _Content], path: Path, *arguments: Any) -> _Content:
        """What `function(path, *arguments)` returns there. Raises DamagedFile if it fails, hangs or crashes."""
        process = self._process or self._start()
        assert process.stdin is not None and process.stdout is not None
        try:
            process.stdin.write(pickle.dumps((function, path, arguments)))
            process.stdin.flush()
            content: _Content
            content, problem = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.close()
            raise DamagedFile(f"{path}: damaged (reading it hangs or crashes); move it away") from None
        if problem:
            raise DamagedFile(problem)
        return content

    def _start(self) -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
        except OSError as error:
            raise UserError(f"no process can be started to read files ({error}); free some memory") from None
        self._process = process
        # Or a process that cannot start would give every file a bad name.
        if process.stdout is None or not process.stdout.read(1):
            self.close()
            raise UserError("the process that reads files ended at its start; free some memory, or install again")
        return process

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            with contextlib.suppress(OSError), process:
                pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def next_step() -> None:
    """A long read calls this between its steps, each of which has the whole time limit. Elsewhere it does nothing."""
    global _next_step_at
    if time.monotonic() >= _next_step_at:
        _next_step_at = time.monotonic() + _SHORTEST_STEP_SECONDS
        # Both work without the interpreter, and even if the process that asked has been killed.
        faulthandler.dump_traceback_later(_STEP_SECONDS, exit=True)
        if hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_VIRTUAL, _STEP_CPU_SECONDS)


def _answer(function: Callable[..., Any], path: Path, arguments: tuple[Any, ...]) -> tuple[Any, str]:
    global _next_step_at
    _next_step_at = -math.inf
    problem = ""
    for _ in range(_TRIES):
        next_step()
        try:
            return function(path, *arguments), ""
        except UserError as error:
            problem = str(error)
        except Exception as error:  # damage shows as an error of any kind
            problem = f"{path}: cannot be read ({error}); move it away"
    return None, problem


def serve() -> None:
    """The other process. It ends with its input."""
    # A signal to the whole group of processes must not look like damage.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # whatever a library prints is no answer
    answers.write(b"!")
    answers.flush()
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        answer = _answer(*pickle.load(sys.stdin.buffer))
        faulthandler.cancel_dump_traceback_later()
        if hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        pickle.dump(answer, answers)
        answers.flush()
