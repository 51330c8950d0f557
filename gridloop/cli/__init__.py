"""The `gridloop` command. Each command imports what is heavy only when it runs."""

import gc
import logging
import os
import sys
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

import gridloop
from gridloop.cli import dispatch, inspect, lab, results, running, scenario, studying
from gridloop.model.errors import GridloopError, InputError

app = typer.Typer(
    name="gridloop",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)

_PANELS = {
    "Simulate": (running.run, running.compare, running.plan, studying.study, dispatch.dispatch),
    "In the lab": (lab.emulate, running.control, lab.points, lab.probe),
    "Scenarios and inputs": (scenario.init, scenario.check, scenario.schema),
    "After a run": (results.report, results.export, results.replay),
}
_WITHOUT_A_SCENARIO = (dispatch.dispatch, results.report, results.export)


def _after_imports(command: Callable[..., None]) -> Callable[..., None]:
    """Imports pandapower out of the collector's sight, which saves a quarter of the start-up.

    Its 200,000 objects last as long as the process, yet would be searched many times over.
    """

    @wraps(command)
    def run(**options: Any) -> None:
        if "pandapower" not in sys.modules:
            gc.disable()
            import_module("gridloop.scenarios")
            gc.freeze()
            gc.enable()
        command(**options)

    return run


for _panel, _commands in _PANELS.items():
    for _command in _commands:
        _light = _command in _WITHOUT_A_SCENARIO
        app.command(rich_help_panel=_panel)(_command if _light else _after_imports(_command))
app.add_typer(inspect.app, name="inspect", rich_help_panel="Scenarios and inputs")


class _Stderr(logging.Handler):
    """Looks the stream up for each record, since a progress bar replaces it while it shows."""

    def __init__(self) -> None:
        super().__init__()
        self._remarks: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        # A comparison or a study reads its inputs many times, and finds the same each time.
        if record.name.startswith(("gridloop.readers", "gridloop.scenarios")):
            if text in self._remarks:
                return
            self._remarks.add(text)
        print(text, file=sys.stderr)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"gridloop {gridloop.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log everything.")] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A controller for microgrids with electric vehicles, from a laptop to a lab rack."""
    log = logging.getLogger("gridloop")
    log.handlers[:] = [_Stderr()]
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    log.propagate = False


def main() -> None:
    """Bad input exits with 2, and any other failure that we can explain with 1."""
    # Our matrices are small: BLAS's threads only spin, and take a core from the ticks.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        # A Windows pipe may be in a code page that lacks a character of a user's names.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except GridloopError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
