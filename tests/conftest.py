import os
from pathlib import Path

import jax
import pytest

# The tests spend their time compiling, not running.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
)
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def real_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real measurements are not part of the project")
    return folder
