"""Run the ``python`` code blocks of Markdown pages, each page as one script in an empty folder."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

# ArviZ 0.23, which PyMC 5 needs, announces its successor once a day when it is imported.
PYTHON = [sys.executable, "-W", "ignore::FutureWarning:arviz"]


def main(pages: list[str]) -> None:
    for page in pages:
        text = Path(page).read_text(encoding="utf-8")
        if not (blocks := re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)):
            continue
        print(f"Running the code in {page}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            if subprocess.run([*PYTHON, "-c", "\n".join(blocks)], cwd=folder).returncode:
                sys.exit(f"The code in {page} failed.")


if __name__ == "__main__":
    main(sys.argv[1:])
