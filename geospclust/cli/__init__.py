"""The command line. Each command is the function ``run`` of the module named after it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module

from geospclust.cli.arguments import build_parser
from geospclust.cli.console import console
from geospclust.errors import InputError

__all__ = ["build_parser", "main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, or 2 for bad input, or 130 after Ctrl-C."""
    argv = list(sys.argv[1:] if argv is None else argv)
    arguments = build_parser().parse_args(argv)
    arguments.argv = argv
    with console():
        try:
            import_module(f"geospclust.cli.{arguments.command}").run(arguments)
        except (InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except MemoryError:
            print("error: Out of memory. Use fewer rows or covariates.", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("Stopped. Earlier outputs are unchanged.", file=sys.stderr)
            return 130
    return 0
