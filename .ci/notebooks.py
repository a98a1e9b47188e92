"""Execute the notebooks, and fail on an error or on a result that contradicts their text.

python .ci/notebooks.py                 # all of them; no file changes
python .ci/notebooks.py --store         # and rewrite their stored outputs
python .ci/notebooks.py notebooks/1_*   # only some
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from PIL import Image, ImageSequence

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
SECONDS_A_CELL = 600
# A warning or a traceback brings these in, and they would tell a reader nothing.
LOCAL_PATH = re.compile(r"site-packages|ipykernel_\d+|(?<![\w<])/(tmp|home|Users|var)/|\.py:\d+")
GIF = re.compile(r"(?<=data:image/gif;base64,)[\w+/=]+")

# What each notebook's text says of its results. These run after its last cell, and are not stored.
CLAIMS = {
    "1_first_steps": [
        "abs(shares['PAIM'] - shares['grid']).max() < 0.05",
        "abs(shares['NUTS'] - shares['grid']).max() > 0.05",
        "distance < 4.5",
        "pymc_paim.diagnose(paim).ok",
    ],
    "2_how_paim_works": [
        "(errors['reduction, %'] > 0).all()",
        "errors['independent chains'].is_monotonic_increasing",
        "result.active[-1].mean() < 0.5",
        "abs(spreads['too narrow'] - 3.88) > abs(spreads['too wide'] - 3.88)",
        "blunt > 2 * errors['PAIM'][50]",
        "pymc_paim.diagnose(idata).ok",
        "'component_bent' in idata.pool and acceptance > 0.8",
        "(np.diff(np.sign(np.diff(log_posterior(frequencies)))) < 0).sum() > 1200",
        "pymc_paim.diagnose(needle).ok and needle.sample_stats['search_rugged'].all()",
        "abs(found.mean() - np.average(near, weights=exact)) < 4.5 * az.mcse(found)",
    ],
    "3_black_box_ode": [
        "pymc_paim.diagnose(first).ok and cost(first)['calls'] <= 2000",
        "first.sample_stats['search_limited'].all() and first.pool.sizes['warmup'] == 1",
        "unchanged",
        "cost(longer)['ESS'] - cost(first)['ESS'] > 2000 / 2.5",
        "(abs(means['mean'] - means['grid']) < 4.5 * means['mcse_mean']).all()",
        "not caps[500]['passes the checks'] and caps[1500]['ESS'] > 400",
    ],
    "4_model_evidence": [
        "table['errors apart'].abs().max() < 4.5",
        "table['estimate'].idxmax() == 2",
        "all(pymc_paim.diagnose(result).ok for result in results.values())",
        "exact(1, widths[-1]) > exact(2, widths[-1])",
    ],
    "5_when_not_to_trust_it": [
        "not pymc_paim.diagnose(centred).ok and centred.sample_stats['trajectories'].any()",
        "stats.kstest(np.ravel(centred.posterior['log_scale'][..., 0]) / 3, 'norm')[0] > 0.05",
        "pymc_paim.diagnose(non_centred).ok and not non_centred.sample_stats['walkers'].any()",
        "share_in_needle(blind) == 0 and pymc_paim.diagnose(blind).ok",
        "abs(share_in_needle(told) - 0.5) < 0.08",
        "abs(evidence['estimate']['told'] - evidence['estimate']['blind'] - np.log(2)) < 0.08",
    ],
    "6_planets_of_k2_24": [
        "all(map(pymc_paim.diagnose, [*results.values(), *uniform.values()]))",
        "all(abs(estimate - exact) < 4.5 * error"
        " for estimate, error, exact in [*evidence.values, *uniform_evidence.values])",
        "(abs(means['mean'] - means['quadrature']) < 4.5 * means['mcse_mean']).all()",
        "900 < np.exp(evidence['estimate'].diff()[2]) < 1100",
        "20 < np.exp(uniform_evidence['estimate'].diff()[2]) < 90",
        "all(np.hypot(*table['standard_error']) < 0.015 for table in (evidence, uniform_evidence))",
        "(uniform_evidence['estimate'] > evidence['estimate']).all()",
        "max(map(outside, results.values())) <= 6",
        "factors.iloc[0, 1] < factors.iloc[0, 0] < factors.iloc[1, 0]",
    ],
    "7_many_dimensions_and_modes": [
        "(shares['NUTS'].max(axis=1) > 0.99).all()",
        # A share of a chain's 1,000 draws has a standard error of about 0.02.
        "(abs(shares['PAIM'] - truth) < 0.09).all(axis=None)",
        "(shares['PAIM'] > 0).all(axis=None) and truth.max() > 3 * truth.min()",
        "(paim.sample_stats['walkers'] > 1).all() and gradients > 0",
        "(paim.sample_stats['search_modes'] == 1).all()",
        "pymc_paim.diagnose(paim).ok",
        "np.isnan(pymc_paim.log_evidence(paim).estimate)",
    ],
}


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs, from a run in a temporary folder."""
    notebook = nbformat.read(path, as_version=4)
    claims = [f"assert {claim}, 'The text no longer holds.'" for claim in CLAIMS.get(path.stem, [])]
    notebook.cells.append(nbformat.v4.new_code_cell("\n".join(claims)))
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            timeout=SECONDS_A_CELL,
            record_timing=False,
            store_widget_state=False,
            coalesce_streams=True,
        ).execute(cwd=folder)
    notebook.cells.pop()
    return notebook


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Make the outputs fit to store."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        data = output.get("data", {})
        text = output.get("text", "") + data.get("text/plain", "")
        if LOCAL_PATH.search(text):
            raise ValueError(f"An output names a local file:\n{text}")
        if "text/plain" in data:
            data["text/plain"] = re.sub(r" at 0x[0-9a-f]+", "", data["text/plain"])
        if "image/png" in data:
            data["image/png"] = with_palette(data["image/png"])
        if "text/html" in data:
            data["text/html"] = GIF.sub(lambda match: with_palette(match[0]), data["text/html"])


def with_palette(picture: str) -> str:
    """A plot has few colours, so a small palette shrinks its PNG or GIF several times."""
    image, smaller = Image.open(io.BytesIO(base64.b64decode(picture))), io.BytesIO()
    if image.format == "GIF":
        frames = [frame.convert("RGB") for frame in ImageSequence.Iterator(image)]
        palette = frames[-1].quantize(16, Image.Quantize.MAXCOVERAGE)
        first, *rest = (
            frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames
        )
        first.save(smaller, "gif", append_images=rest, duration=image.info["duration"], loop=0)
    else:
        image.convert("RGB").quantize(256).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--store", action="store_true", help="rewrite the stored outputs")
    arguments = parser.parse_args()
    if not arguments.paths:
        parser.error(f"There are no notebooks in {FOLDER}.")
    os.environ.pop("MPLBACKEND", None)  # with another back end, the kernels would show no pictures
    failures = 0
    for path in arguments.paths:
        start = time.monotonic()
        try:
            notebook = execute(path)
            if arguments.store:
                tidy(notebook)
                nbformat.write(notebook, path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError, ValueError) as error:
            failures += 1
            print(f"{path.name}: FAILED\n{error}", flush=True)
        else:
            print(f"{path.name}: ok in {time.monotonic() - start:.0f} s", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
