"""A stepper that fails on demand, in place of the daemon's."""

import os
import signal
import time
from pathlib import Path

from streampsd.workers.steps import MonitorStepper


class CursedStepper(MonitorStepper):
    """A monitor is cursed while `folder` holds a file of its name, which says how."""

    def __init__(self, folder, *arguments):
        super().__init__(*arguments)
        self._curse = Path(folder, self._name)

    def run(self, segments):
        with self._curse.with_suffix(".pids").open("a") as pids:
            print(os.getpid(), file=pids)
        how = self._curse.read_text() if self._curse.exists() else None
        if how == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        while how == "hang" and self._curse.exists():
            time.sleep(0.02)
        outcome = super().run(segments)
        if how == "raise":
            raise ZeroDivisionError("cursed")
        return outcome
