"""The `kirchfrac` command. It stands outside the package so that it can explain a failed import."""

import sys


def main() -> int:
    try:
        from kirchfrac.cli.main import main as run
    except ImportError as error:
        print(f"kirchfrac: {error}", file=sys.stderr)
        return 1
    return run()
