"""This code runs in the child process of a `Guard`, and reports each call as it ends."""

import contextlib
import os
import sys
import threading
import traceback
from typing import Any

from numba.core import event

from pymc_paim._target.density import Density
from pymc_paim._workers import processes
from pymc_paim._workers.calling import call, single_threaded
from pymc_paim._workers.replies import Failure
from pymc_paim._workers.resources import HeldResources

# The child sends this message once it has loaded the model.
READY = "ready"
# The child sends this message when Numba starts to compile, which pauses the timeout's clock.
COMPILING = "compiling"
# The child sends this message when Numba has finished, which restarts the clock.
COMPILED = "compiled"
# The child sends this message when it catches a `KeyboardInterrupt`.
INTERRUPTED = "interrupted"


class CompilerWatch(event.Listener):
    """Says when Numba compiles, which it does within the first call that needs the code."""

    def __init__(self, connection: Any) -> None:
        self._connection, self._depth = connection, 0
        self._caller = os.getpid(), threading.get_ident()

    def on_start(self, _: Any) -> None:
        self._count(1, COMPILING)

    def on_end(self, _: Any) -> None:
        self._count(-1, COMPILED)

    def _count(self, step: int, message: str) -> None:
        if (os.getpid(), threading.get_ident()) == self._caller:  # others would garble the pipe
            self._depth += step
            if self._depth == (step > 0):
                self._connection.send(message)


def serve(connection: Any, parent: int, inherited: tuple[Density, HeldResources] | None) -> None:
    """Load the model, inherited or else sent as a parcel, and answer requests span by span."""
    code = 1
    try:
        processes.settle(parent, calls_solver=True)
        try:
            if inherited:
                density, resources = inherited
                resources.renew_pools()
                resources.reseed()
            else:
                density = connection.recv().open()
                density.compile()
        except Exception as error:
            connection.send(Failure.of(None, error))
            return
        event.register("numba:compiler_lock", CompilerWatch(connection))
        single_threaded.look_again()
        with single_threaded.job():
            connection.send(READY)
            while True:
                points, fixed, spans = connection.recv()
                for start, stop in spans:
                    reply = call(density, points[start:stop], fixed)
                    _flush()
                    connection.send(reply)
    except SystemExit as error:
        code = error.code if isinstance(error.code, int) else 1
    except KeyboardInterrupt:
        connection.send(INTERRUPTED)
    except (EOFError, ConnectionError):
        pass
    except BaseException:
        traceback.print_exc()
    finally:
        _flush()
        os._exit(code)  # without waiting for a solver's threads


def _flush() -> None:
    """Flush a solver's printed output, which would be lost when this process is killed."""
    with contextlib.suppress(Exception):
        sys.stdout.flush()
