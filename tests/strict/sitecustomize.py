"""In every process that a test starts, a warning from our code is an error, as under pytest.

pydantic, numpy and scipy name their own modules in warnings about the way we call them.
"""

import atexit
import gc
import os
import sys
import warnings

warnings.filterwarnings("error", module=r"(pulm\w*|pydantic|numpy|scipy)(\..*)?$")
warnings.filterwarnings("ignore", category=ResourceWarning)

# Python's last collection of garbage takes a third of a short process's time, and a second with
# torch. This handler runs after all others. The tests of the wheel and the containers go without.
atexit.register(gc.freeze)


def trace_reads_of_settings(path):
    """Append the key of each setting to this file when the process first uses its value."""
    from pulm.experiment.base import Section

    seen, plain = set(), Section.__getattribute__

    def is_only_checked(frame):
        while frame and not frame.f_code.co_filename.endswith(("/unused.py", "/toml.py")):
            frame = frame.f_back
        return frame

    def read(self, name):
        key = f"{type(self).__name__.removesuffix('Settings').lower()}.{name}"
        if (
            key not in seen
            and name in plain(self, "__dict__")
            and not is_only_checked(sys._getframe())
        ):
            seen.add(key)
            with open(path, "a") as file:
                file.write(f"{key}\n")
        return plain(self, name)

    Section.__getattribute__ = read


if "PULM_TEST_READS" in os.environ:
    trace_reads_of_settings(os.environ["PULM_TEST_READS"])
