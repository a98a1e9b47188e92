"""The manual's script for Dask, run as a user would run it."""

import re
import subprocess
import sys
from pathlib import Path

from scipy import stats

PAGE = Path(__file__).parents[2] / "docs" / "expensive-likelihoods.md"
# A default run on this model has about 4,000 effective draws.
LEAST_ESS = 2000


def test_the_dask_script_of_the_manual_finds_the_posterior(tmp_path):
    blocks = re.findall(r"^```py\n(.*?)^```", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    (script,) = (block for block in blocks if "Client(" in block)
    (tmp_path / "fit.py").write_text(script, "utf-8")
    done = subprocess.run(
        [sys.executable, "fit.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    truth = stats.gamma(2 + 3 + 5 + 4, scale=1 / (1 + 3))
    assert abs(float(done.stdout.split()[-1]) - truth.mean()) < 4 * truth.std() / LEAST_ESS**0.5
    assert (tmp_path / "run.paim").exists()
