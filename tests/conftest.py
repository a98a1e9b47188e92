"""Set-up that every test shares."""

import contextlib
import os
import signal

import pytest
import seed_shift


def pytest_addoption(parser):
    parser.addoption("--seed-shift", type=int, default=0, help="give every test other seeds")
    parser.addoption("--without", help="switch off a mechanism of the warm-up, or several: a+b")


def pytest_configure(config):
    os.environ[seed_shift.VARIABLE] = str(config.getoption("seed_shift"))
    seed_shift.follow_environment()


def pytest_report_header(config):
    return f"seed shift: {config.getoption('seed_shift')}"


@pytest.fixture(autouse=True, scope="session")
def answer_ctrl_c():
    """A shell starts background jobs with Ctrl-C ignored, and some tests send one."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def switch_off_mechanisms(request):
    with contextlib.ExitStack() as stack:
        if group := request.config.getoption("without"):
            from benchmarks.mechanisms import parse_group

            for mechanism in parse_group(group):
                stack.enter_context(mechanism.switched_off())
        yield
