import sys

from scanmend.cli.main import program

sys.exit(program())
