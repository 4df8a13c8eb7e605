"""Work that worker processes can import."""

import os
import tempfile
import threading
from pathlib import Path

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import warn
from bayes_issa.core.parallel import NO_WORKERS


class Scaled:
    """Multiplies, and tells which process did it and how often that one has unpacked a `Scaled`."""

    unpacked = 0

    def __init__(self, factor, ballast=0):
        self.factor, self.ballast = factor, bytes(ballast)

    def __setstate__(self, state):
        self.__dict__.update(state)
        Scaled.unpacked += 1

    def __call__(self, item):
        return self.factor / item, os.getpid(), Scaled.unpacked


def end_process(_):
    os._exit(1)


def note(notes, text):
    notes.append(text)
    warn(NO_WORKERS(address=text))
    return os.getpid(), notes


def refuse_in_two_ways(_):
    raise BayesIssaError("in Python", in_model_file="in a file")


def wait_in_a_folder(_, name):
    Path(tempfile.mkdtemp(), name).touch()
    threading.Event().wait()


def fail_apart(_, process):
    if os.getpid() != process:
        raise MemoryError
    return "done"
