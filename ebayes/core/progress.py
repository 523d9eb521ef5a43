"""Progress on standard error: a bar for work in steps, and a clock for any other long wait."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from multiprocessing import parent_process
from typing import ParamSpec, TypeVar

A = ParamSpec("A")
T = TypeVar("T")
_PATIENCE = 1.5  # seconds


def _is_wanted(wanted: bool | None) -> bool:
    if wanted is not None:
        return wanted
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched and parent_process() is None


class _Clock:
    """One line that says what is being done, and for how long. It gives way to other output."""

    def __init__(self) -> None:
        self.labels: list[str] = []
        self.lock, self.pauses, self.width = threading.Lock(), 0, 0

    def run(self, done: threading.Event) -> None:
        start = time.monotonic()
        while not done.wait(0.25):
            with self.lock:
                if (seconds := time.monotonic() - start) > _PATIENCE and not self.pauses:
                    self.show(f"{self.labels[:2][-1]}... {seconds:.0f} s")

    def show(self, text: str) -> None:
        if text or self.width:
            print(f"\r{text:{self.width}}\r", end="", file=sys.stderr, flush=True)
        self.width = len(text)


_clock = _Clock()


@contextmanager
def paused() -> Iterator[None]:
    """Without the clock, for whatever else writes to the terminal."""
    with _clock.lock:
        _clock.pauses += 1
        _clock.show("")
    try:
        yield
    finally:
        with _clock.lock:
            _clock.pauses -= 1


@contextmanager
def waiting(label: str, wanted: bool | None = None) -> Iterator[None]:
    """The outermost of these decides whether the clock is shown."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    ticker = None
    _clock.labels.append(label)
    try:
        if len(_clock.labels) == 1 and _is_wanted(wanted):
            done = threading.Event()
            (ticker := threading.Thread(target=_clock.run, args=[done], daemon=True)).start()
        yield
    finally:
        if ticker is not None:
            done.set()
            ticker.join()
            _clock.show("")
        _clock.labels.pop()


def shows(label: str) -> Callable[[Callable[A, T]], Callable[A, T]]:
    """For a public function that can take long. Any `progress=` of its own is heeded."""

    def decorate(function: Callable[A, T]) -> Callable[A, T]:
        @wraps(function)
        def with_clock(*args: A.args, **kwargs: A.kwargs) -> T:
            wanted = kwargs.get("progress")
            with waiting(label, None if wanted is None else bool(wanted)):
                return function(*args, **kwargs)

        return with_clock

    return decorate


@contextmanager
def progress_bar(wanted: bool | None, steps: int) -> Iterator[Callable[[str], None]]:
    """Gives a function that starts the next step. By default, for terminals and notebooks."""
    if not _is_wanted(wanted):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), TimeElapsedColumn())
    console, transient = Console(stderr=True), wanted is None
    bar = Progress(*columns, console=console, redirect_stdout=False, transient=transient)
    with paused(), bar:
        task = bar.add_task("Starting", total=steps, completed=-1)
        yield lambda description: bar.update(task, description=description, advance=1)
        bar.update(task, description="Done", completed=steps)
