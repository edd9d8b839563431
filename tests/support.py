"""What several tests share."""

import inspect
import os
import shutil
import subprocess
import traceback
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).resolve().parent.parent


def program(name):
    """A system's program. Without it a test skips, except in CI."""
    found = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    return found or (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def _is_test_code(filename):
    return any(Path(filename).resolve().is_relative_to(ROOT / folder) for folder in ("tests", "benchmarks"))


def _names_in(code):
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names_in(inner)


def may_start_a_process(function):
    """Whether it uses `subprocess`, itself or through the functions and classes of the tests and the benchmarks."""
    waiting = [function]
    seen = set()
    while waiting:
        used = waiting.pop()
        if used is subprocess:
            return True
        if id(used) in seen:
            continue
        seen.add(id(used))
        if inspect.isclass(used):
            waiting += filter(inspect.isfunction, vars(used).values())
        elif inspect.isfunction(used):
            used = inspect.unwrap(used)
            if inspect.isfunction(used) and _is_test_code(used.__code__.co_filename):
                waiting += [used.__globals__.get(name) for name in _names_in(used.__code__)]
    return False


@contextmanager
def processes_refused():
    """Only those of the tests: a library may look for fonts, and the product may compile its kernels."""
    start = subprocess.Popen.__init__

    def start_or_fail(*arguments, **options):
        callers = [frame.filename for frame in traceback.extract_stack()[:-1] if frame.filename != subprocess.__file__]
        if _is_test_code(callers[-1]):
            pytest.fail("this test starts a process; mark it with @pytest.mark.process")
        start(*arguments, **options)

    with mock.patch.object(subprocess.Popen, "__init__", start_or_fail):
        yield
