"""pytest on one rank of several: rank 0 reports, and a rank that fails or hangs ends them all."""

import faulthandler
import os
import sys
import time

import pytest
from mpi4py import MPI

GRACE_SECONDS = 10


class InStep:
    """After every test the ranks meet, and learn whether it failed on any of them."""

    def __init__(self, timeout: float) -> None:
        self.comm = MPI.COMM_WORLD.Dup()  # so that meeting never matches a collective call of a test
        self.stderr = os.fdopen(os.dup(2), "w", buffering=1)  # out of reach of pytest's capturing
        self.timeout = timeout
        self.failure = ""

    def pytest_runtest_logreport(self, report: pytest.TestReport | pytest.CollectReport) -> None:
        if report.failed:
            self.failure += f"\nFAILED on rank {self.comm.rank}: {report.nodeid}\n{report.longreprtext}\n"

    pytest_collectreport = pytest_runtest_logreport

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        self.session = session
        self.meet()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self):
        faulthandler.dump_traceback_later(self.timeout, exit=True, file=self.stderr)
        result = yield
        self.meet()
        faulthandler.cancel_dump_traceback_later()
        return result

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_teardown(self):
        # A fixture's teardown may be collective, so a lone failure must be noticed before it.
        self.meet()
        return (yield)

    def meet(self) -> None:
        request, deadline = self.comm.Ibarrier(), time.monotonic() + GRACE_SECONDS
        while not request.Test():
            if self.failure and time.monotonic() > deadline:
                self.stderr.write(f"{self.failure}The other ranks are still waiting; ending them.\n")
                MPI.COMM_WORLD.Abort(1)
            time.sleep(0.001)
        failures = self.comm.allgather(self.failure)
        if self.comm.rank == 0 and not self.failure:
            self.stderr.write(next(filter(None, failures), ""))
        # From here on the ranks may differ in their fixtures, or in whether they go on (-x).
        if any(failures) and not all(failures):
            self.session.shouldfail = "a failure on some ranks only"
            self.session.testsfailed += 1
        self.failure = ""


def main() -> int:
    plugin = InStep(timeout=float(os.environ.get("TAO_OCP_TEST_TIMEOUT", 300)))
    if plugin.comm.rank > 0:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    # pytest's own fault handler would cancel the timeout at the first failure.
    status = pytest.main([*sys.argv[1:], "-p", "no:cacheprovider", "-p", "no:faulthandler"], plugins=[plugin])
    return 0 if status == pytest.ExitCode.NO_TESTS_COLLECTED else status


if __name__ == "__main__":
    sys.exit(main())
