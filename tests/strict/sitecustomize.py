"""In every process that a test starts, a warning from our code is an error, as under pytest.

pydantic, numpy and scipy name their own modules in warnings about the way we call them.
"""

import warnings

warnings.filterwarnings("error", module=r"(pulm\w*|pydantic|numpy|scipy)(\..*)?$")
warnings.filterwarnings("ignore", category=ResourceWarning)
