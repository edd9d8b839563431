"""What several tests share."""

import os
import shutil

import pytest


def program(name):
    """A system's program. Without it a test skips, except in CI."""
    found = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    return found or (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
