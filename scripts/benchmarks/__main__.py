"""Runs one benchmark: python scripts/benchmarks NAME [ARGUMENTS]. With no name, it lists them."""

import ast
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def _benchmarks() -> dict[str, Path]:
    """The other files simulate records or fit peers."""
    patterns = ("bench_*.py", "graders/grade*.py", "graders/real_*.py", "graders/odebench.py")
    scripts = (path for pattern in patterns for path in HERE.glob(pattern))
    return dict(sorted((path.stem.removeprefix("bench_").replace("_", "-"), path) for path in scripts))


def main() -> int:
    benchmarks, name = _benchmarks(), "".join(sys.argv[1:2])
    if name in benchmarks:
        return subprocess.call([sys.executable, benchmarks[name], *sys.argv[2:]])
    print(__doc__)
    for known, path in benchmarks.items():
        print(f"  {known:18}{(ast.get_docstring(ast.parse(path.read_text())) or '').splitlines()[0]}")
    return 0 if name in ("", "-h", "--help") else 2


if __name__ == "__main__":
    sys.exit(main())
