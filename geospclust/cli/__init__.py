"""The command line. Each command is the function ``run`` of the module named after it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module

from geospclust.cli.arguments import UsageError, build_parser, wants_json
from geospclust.cli.console import console
from geospclust.cli.stopping import stopping_on_sigterm, watch_stdin
from geospclust.errors import InputError

__all__ = ["build_parser", "main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, or 2 for bad input, or 130 if it was stopped."""
    argv = list(sys.argv[1:] if argv is None else argv)
    for_programs = wants_json(argv)
    with console(for_programs) as out, stopping_on_sigterm():
        try:
            arguments = build_parser(raising=for_programs).parse_args(argv)
            arguments.argv, arguments.console = argv, out
            arguments.quiet = arguments.quiet and not for_programs
            if arguments.watch_stdin:
                watch_stdin()
            out.done(**import_module(f"geospclust.cli.{arguments.command}").run(arguments))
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
