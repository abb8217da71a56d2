"""The processor time of the cluster trial's report, against that of one what-if. Both are whole commands.

python -m benchmarks.report
"""

import json
import re
import statistics
import tempfile
from pathlib import Path

import simsize
from benchmarks.commands import measured

REPEATS = 5
COMMANDS = {
    "`revise --dry-run`": ("revise", "cluster-trial", "--set", "power=0.8", "--dry-run"),
    "`report`": ("report", "cluster-trial", "-o", "report.html"),
}


def what_ifs_in(page: Path) -> int:
    """The answers that a report holds, besides the recorded one."""
    (explorer,) = re.findall(r'id="data">(.*?)</script>', page.read_text(encoding="utf-8"))
    return len(json.loads(explorer)["views"]) - 1


def main() -> None:
    seconds: dict[str, list[float]] = {name: [] for name in COMMANDS}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "trial")
        with simsize.load_study(
            simsize.copy_example("cluster_trial", folder), folder / "simsize.db"
        ) as study:
            study.run(workers=1)
        for _ in range(REPEATS):  # in turns, so that a change in the machine's load bears on all alike
            for name, command in COMMANDS.items():
                seconds[name].append(measured("-m", "simsize", *command, folder=folder, repeats=1)[1])
        print(f"The report holds {what_ifs_in(folder / 'report.html')} what-ifs.\n")
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    print("| Command | Processor time | Ratio |\n|---|---:|---:|")
    for name, median in medians.items():
        print(f"| {name} | {median:.2f} s | {median / medians['`revise --dry-run`']:.2f} |")


if __name__ == "__main__":
    main()
