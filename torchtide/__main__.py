import sys

from torchtide.cli import program

sys.exit(program())
