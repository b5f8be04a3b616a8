"""What the tests need of the operating system."""

import os

import pytest


def needs_posix(feature):
    return pytest.mark.skipif(os.name != "posix", reason=f"needs POSIX for {feature}")
