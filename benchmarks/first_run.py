"""The README's example with an empty cache of Numba's kernels: how long each one takes to compile.

Firedrake's own cache of forms is left as it is.
"""

import os
import re
import tempfile
import time
from collections import Counter
from contextlib import chdir
from pathlib import Path

folder = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = folder.name  # Numba reads it on import.

from harness import report  # noqa: E402
from numba.core import event  # noqa: E402


class Compilations(event.Listener):
    """Adds up the processor's seconds for each kernel, without those of the kernels it calls."""

    def __init__(self):
        self.seconds = Counter()
        self._open = []
        self._clock = 0.0

    def _charge(self):
        now = time.process_time()
        if self._open:
            self.seconds[self._open[-1]] += now - self._clock
        self._clock = now

    def on_start(self, event):
        self._charge()
        function = event.data["dispatcher"].py_func
        self._open.append(f"{function.__module__}.{function.__name__}")

    def on_end(self, event):
        self._charge()
        self._open.pop()


readme = Path(__file__).parents[1].joinpath("README.md").read_text()
example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
with folder, chdir(folder.name), event.install_listener("numba:compile", Compilations()) as timer:
    exec(example, {})
for name, seconds in timer.seconds.most_common(25):
    print(f"  {seconds:5.1f} s  {name}")
compiling = timer.seconds.total()
report("The README's example", f"{time.process_time():.0f} s, of which {compiling:.0f} s compiling")
