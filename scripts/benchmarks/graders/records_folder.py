"""Where the public records are. They are not ours to ship; docs/benchmarks.md lists their sources."""

import os
from pathlib import Path

DATA = Path(os.environ.get("TORCHTIDE_DATA", "data"))
