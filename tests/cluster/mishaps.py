"""tao-ocp, with the mishap that $MISHAP describes: on `ranks`, `action` happens at event number `at` of `kind`."""

import json
import os
import signal
import time
from pathlib import Path

FILE_CALLS = ("pwrite", "fsync", "rename", "replace", "unlink", "mkdir", "rmdir")


def watch(kind, happen, patch=setattr):
    """Have `happen()` called before every event of this kind."""
    from tao_ocp.pde import stepper
    from tao_ocp.results import shared_file
    from tao_ocp.runs import execution, interrupts, model

    places = {
        "setup": [(model, "DiscreteEquation")],
        "step": [(interrupts.Interrupts, "poll")],
        "sweep": [(stepper.Stepper, "advance")],
        "output": [(execution, "write_fields")],
        "write": [(shared_file.SharedFile, "write")],
        "file": [(os, name) for name in FILE_CALLS],
    }

    def announced(function):
        return lambda *arguments, **keywords: (happen(), function(*arguments, **keywords))[1]

    for owner, name in places[kind]:
        patch(owner, name, announced(getattr(owner, name)))


def act(action):
    Path("moment").write_text(repr(time.time()))
    if action == "raise":
        raise RuntimeError("the injected fault")
    if action == "await signal":
        signal.pause()
    else:
        os.kill(os.getpid(), signal.Signals[action])


def main():
    from tao_ocp.cli import main, runtime

    mishap, start, count = json.loads(os.environ["MISHAP"]), runtime.start, 0

    def happen():
        nonlocal count
        count += 1
        if count == mishap["at"] and not (mishap.get("once") and Path("moment").exists()):
            act(mishap["action"])

    def start_and_watch():
        comm = start()
        if comm.rank in mishap.get("ranks", [0]):
            watch(mishap["kind"], happen)
        return comm

    runtime.start = start_and_watch
    main.main()


if __name__ == "__main__":
    main()
