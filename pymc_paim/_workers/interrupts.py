"""Make Ctrl-C arrive as a ``KeyboardInterrupt``, and only where it breaks nothing.

Python raises it in the next line of Python that runs. After compiled code, that line is usually in
a helper that Numba calls without checking for errors, and a ``SystemError`` or a segmentation
fault follows. Other code swallows the exception, or turns it into an error of its own.

A handler that the user has installed is left alone, and threads never see the signal.
"""

import contextlib
import os
import signal
import sys
import threading
import traceback
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from types import FrameType
from typing import Any, NoReturn

# The modules whose Python functions are called from compiled code that cannot take an exception.
CALLED_BACK = ("numba.core.serialize", "numba.core.typing", "numba.typed", "llvmlite", "ctypes")


@dataclass
class State:
    """What the main thread is doing about Ctrl-C.

    Attributes
    ----------
    users : int
        The scopes and objects for which the handler stays installed.
    scopes : int
        The `delivered` scopes that are open.
    pressed : bool
        Whether Ctrl-C was pressed in such a scope, which must then end in ``KeyboardInterrupt``.
    ignored : bool
    """

    users: int = 0
    scopes: int = 0
    pressed: bool = False
    ignored: bool = False


_state = State()


@contextlib.contextmanager
def delivered(then_ignored: bool = False) -> Iterator[None]:
    """A scope that ends in ``KeyboardInterrupt`` after Ctrl-C, even if inner code swallows it.

    With ``then_ignored``, Ctrl-C does nothing in the rest of the scope that encloses this one.
    """
    if not _install():
        yield
        return
    state, ignored = _state, _state.ignored
    try:
        state.scopes, state.ignored = state.scopes + 1, False
        yield
        check()
    except Exception as error:
        if state.pressed:
            raise KeyboardInterrupt from error
        raise
    finally:
        state.ignored = state.scopes > 1 and (ignored or then_ignored)
        state.scopes, state.pressed = state.scopes - 1, False
        _release(state)


def check() -> None:
    """Raise an interrupt that was swallowed. Values computed meanwhile must not be used."""
    if _state.pressed and threading.current_thread() is threading.main_thread():
        raise KeyboardInterrupt


def protect_while_alive(owner: Any) -> None:
    """Keep Ctrl-C out of compiled code that others call, for as long as an object exists."""
    if _install():
        weakref.finalize(owner, _release, _state)


def _install() -> bool:
    if threading.current_thread() is not threading.main_thread():
        return False
    if signal.getsignal(signal.SIGINT) not in (signal.default_int_handler, _handle):
        return False
    signal.signal(signal.SIGINT, _handle)
    _state.users += 1
    return True


def _release(state: State) -> None:
    state.users -= 1
    if not _state.users and signal.getsignal(signal.SIGINT) is _handle:
        # Another thread may have collected the last owner, and cannot set a handler.
        with contextlib.suppress(ValueError):
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _handle(number: int, frame: FrameType | None) -> None:
    if _state.ignored:
        return
    _state.pressed = _state.scopes > 0
    callers = [
        inner.f_back
        for inner, _ in traceback.walk_stack(frame)
        if inner.f_back and str(inner.f_globals.get("__name__")).startswith(CALLED_BACK)
    ]
    if not callers:
        raise KeyboardInterrupt
    # As a debugger would, stop at the next line of the function that called the compiled code.
    callers[-1].f_trace = _interrupt
    sys.settrace(sys.gettrace() or (lambda *event: None))


def _interrupt(*event: Any) -> NoReturn:
    raise KeyboardInterrupt  # which also ends the tracing


def _reset_after_fork() -> None:
    global _state
    _state = State()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
