"""The command line. Each command is the function ``run`` of the module named after it."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from geospclust.cli.arguments import UsageError, build_parser, wants_json
from geospclust.cli.console import console
from geospclust.cli.stopping import stopping_on_sigterm, watch_stdin
from geospclust.errors import InputError

__all__ = ["build_parser", "main"]


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Searching the libraries' objects for garbage would take a third of a short command's time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, or 2 for bad input, or 130 if it was stopped."""
    whole_process = argv is None
    argv = list(sys.argv[1:] if argv is None else argv)
    for_programs = wants_json(argv)
    with console(for_programs) as out, stopping_on_sigterm():
        try:
            arguments = build_parser(raising=for_programs).parse_args(argv)
            arguments.argv, arguments.console = argv, out
            arguments.quiet = arguments.quiet and not for_programs
            if arguments.watch_stdin:
                watch_stdin()
            with _without_collecting() if whole_process else nullcontext():
                command = import_module(f"geospclust.cli.{arguments.command}")
            out.done(**command.run(arguments))
        except (InputError, OSError, UsageError) as error:
            out.error("usage" if isinstance(error, UsageError) else "input", str(error))
            return 2
        except MemoryError:
            out.error("memory", "Out of memory. Use fewer rows or covariates.")
            return 2
        except KeyboardInterrupt:
            out.error("stopped", "Stopped. Earlier outputs are unchanged.")
            return 130
        except Exception as error:
            out.crash(error)
            return 1
    return 0
