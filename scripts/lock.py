"""Lock the open file whose descriptor is the first argument, until the calling shell closes it.

macOS has no flock command, and some clusters' file systems have no locks: there we go on without.
"""

import fcntl
import sys

descriptor = int(sys.argv[1])
try:
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
except BlockingIOError:
    print(f"Waiting for another ./run to finish setting up {sys.argv[2]}", file=sys.stderr)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
except OSError:
    pass
