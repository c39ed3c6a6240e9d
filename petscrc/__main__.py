"""Print the path of a preset."""

import sys

from petscrc import path

try:
    print(path(" ".join(sys.argv[1:])))
except ValueError as error:
    sys.exit(str(error))
