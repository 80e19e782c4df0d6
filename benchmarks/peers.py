"""Time xspde and its peers on the same data, each in a fresh process: peers.py [WORD ...].

Words select the jobs whose work or contender holds them. A whole run redraws docs/error-time.png.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import problem
from contenders import JOBS
from processes import apart, peak_gigabytes

QUICK = 10  # seconds; the machine's other work can move so short a job by a third


class Clock:
    def __enter__(self):
        self.start = time.perf_counter()

    def __exit__(self, *_):
        self.seconds = time.perf_counter() - self.start


def measure(key, path):
    (job, count, *_), data, clock = JOBS[key], np.load(path), Clock()
    if key[1].startswith("xspde"):
        # This loads the compiled kernels. Its other extent leaves no table in a cache.
        job(0.9 * data["points"][:3000], data["values"][:3000, :count], clock)
    found = job(data["points"], data["values"][:, :count], clock)
    error = within = np.nan
    if found is not None:
        mean, sd = (
            part if len(part) == len(problem.CHECKED) else part[problem.CHECKED] for part in found
        )
        exact = data[f"exact{count}"]
        error, within = (
            np.sqrt(np.mean(((mean - exact[0]) / exact[1]) ** 2)),
            np.mean(abs(sd / exact[1] - 1) < 0.15),
        )
    return clock.seconds, peak_gigabytes(), error, within


def typical(key, path):
    """One run, or the median of five if it is quick."""
    if key[1].startswith("xspde"):
        apart(measure, key, path)  # compiling would add to the peak of its process
    runs = [apart(measure, key, path)]
    if runs[0][0] < QUICK:
        runs += [apart(measure, key, path) for _ in range(4)]
    return np.median(runs, axis=0)


def plot(results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    titles = {
        "fit and map, ν = 0.5": "Fit and map of a rough field",
        "map": "Map of two variables, given the model",
    }
    for ax, (work, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for (own, name), (seconds, _, error, _) in results.items():
            if own == work:
                colour = f"C{['xs', 'GP', 'gs'].index(name[:2])}"
                ax.loglog(seconds, error, "o", color=colour)
                side, step = ("right", -6) if name.startswith("GPBoost") else ("left", 6)
                look = {"ha": side, "va": "center", "fontsize": 8, "textcoords": "offset points"}
                ax.annotate(name, (seconds, error), (step, 0), **look)
        ax.set(title=title, xlabel="seconds", ylabel="RMS error of the mean, in sds")
        ax.set_xlim(0.1, 300)
    figure.savefig(Path(__file__).parents[1] / "docs" / "error-time.png", dpi=90)


def main():
    results = {}
    print("| Work | Library | Seconds | Peak GB | Error in sds | sd within 15% |")
    with tempfile.TemporaryDirectory() as folder:
        for key, (_, _, *nu) in JOBS.items():
            if all(word in " ".join(key) for word in sys.argv[1:]):
                path = Path(folder, f"{nu or [1]}.npz")
                if not path.exists():
                    apart(problem.make, path, *nu)
                seconds, memory, error, within = results[key] = typical(key, path)
                cells = [*key, f"{seconds:.3g}", f"{memory:.2f}", f"{error:.3f}", f"{within:.0%}"]
                print(
                    "|",
                    " | ".join("" if "nan" in cell else cell for cell in cells),
                    "|",
                    flush=True,
                )
    if not sys.argv[1:]:
        plot(results)


if __name__ == "__main__":
    main()
