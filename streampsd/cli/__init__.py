"""The command line. Each command is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from streampsd import __version__
from streampsd.cli.interrupts import interruptible
from streampsd.core.errors import InputError, StreampsdError

COMMANDS = {
    "demo": "watch a simulated detector, with no broker",
    "run": "run the daemon",
    "check": "validate a settings file",
    "test-notify": "send a test message to every destination of notifications",
    "analyze": "analyse files into a store",
    "replay": "send files through an MQTT broker",
    "feeder": "forward a feed to an MQTT broker",
    "events": "list a store's events",
    "explain": "rank the other channels by how strongly they go with an event or a span",
    "lines": "list the catalogue of lines, or the history of one line",
    "budget": "rank a monitor's witnesses by the share of its noise that each explains",
    "export": "write a PSD, data-quality segments or events, for other programs",
    "plot": "plot a store's spectra, events and trends",
    "percentiles": "write percentiles of the segments' PSDs over a span, as CSV",
    "report": "write a span of time as one HTML file",
    "serve": "open the status page on a store, without a daemon",
    "verify": "check a store for damage, and repair it",
    "baseline": "pin the spectrum that a monitor is compared with",
    "whiten": "whiten files, by the PSD that the noise had just before each segment",
    "psd": "write the PSD for one analysis segment and its window, for bilby or PyCBC",
    "accept": "end an alarm, and make its level the usual one",
    "estimate": "estimate the PSD of one stationary series",
    "find-changes": "find the change points in one whole series",
}
_YOUNG_OBJECTS = 20_000
"""The garbage collector's threshold. At the default of 700 it scans the libraries as they load."""


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices are small: BLAS threads only burn CPU. This must precede NumPy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_YOUNG_OBJECTS)
    # Collecting the libraries' objects at exit would take up to a second.
    atexit.register(gc.freeze)
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with interruptible():
            args = _parser(words[0] if words else None).parse_args(words)
            args.run(args)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (StreampsdError, OSError) as error:
        print(f"streampsd: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except RuntimeError as error:
        # Numba has no class of its own for this.
        if "cannot cache function" not in str(error):
            raise
        print(
            "streampsd: compiled code needs a writable folder: set NUMBA_CACHE_DIR", file=sys.stderr
        )
        return 1
    except KeyboardInterrupt:
        print("streampsd: interrupted", file=sys.stderr)
        return 1
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> None:  # type: ignore[override]
        self.exit(2, f"{self.prog}: {message}\nSee '{self.prog} --help'.\n")


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Makes the parser of the whole command line. It imports only the chosen command's module."""
    parser = _Parser(
        prog="streampsd", description="Bayesian noise spectra and change points of a sensor."
    )
    parser.add_argument("--version", action="version", version=f"streampsd {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary)
        if name == chosen:
            _describe(command, name)
    return parser


def command_parser(name: str) -> argparse.ArgumentParser:
    """The parser of one command by itself, from which its reference is written."""
    parser = _Parser(prog=f"streampsd {name}")
    _describe(parser, name)
    return parser


def _describe(parser: argparse.ArgumentParser, name: str) -> None:
    parser.description = f"{COMMANDS[name][0].upper()}{COMMANDS[name][1:]}."
    module = import_module(f"streampsd.cli.{name.replace('-', '_')}")
    module.add_arguments(parser)
    parser.set_defaults(run=module.run)
