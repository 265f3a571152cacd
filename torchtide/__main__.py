import sys

from torchtide.cli import main

sys.exit(main())
