"""How long `delete` takes, in this process, with 10 forks in the database and with 100.

python -m benchmarks.deleting [--db URL_OF_AN_EMPTY_DATABASE]

Each fork is a fork of the one before. The study that is deleted has tested a design that no other has, so all of them
must take over the error that this has spent.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import simsize
from benchmarks.parallel import write_study

SIZES = (10, 100)
REPEATS = 3


def seconds_to_delete(folder: Path, db: str, name: str, clusters: int) -> tuple[float, float]:
    """The wall and the processor time."""
    with simsize.load_study("timed", db) as first:
        first.fork(name).close()
    file = write_study(folder)
    file.write_text(file.read_text().replace('"timed"', f'"{name}"'))
    with simsize.load_study(file, db) as study:
        study.choose({"n": 500, "k": clusters}, workers=1)
        wall, processor = time.perf_counter(), time.process_time()
        study.delete()
        return time.perf_counter() - wall, time.process_time() - processor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--db")
    given = parser.parse_args().db
    with tempfile.TemporaryDirectory() as scratch:
        folder, db = Path(scratch), given or str(Path(scratch, "forks.db"))
        with simsize.load_study(write_study(folder), db) as study:
            study.choose(study.run(budget=5000, workers=1).designs[-1].design, workers=1)
        latest, clusters, walls = "timed", iter(range(100, 0, -1)), []
        print("| Forks | Wall (s) | Processor (s) | Ratio |\n|---|---|---|---|")
        for before, size in zip((0, *SIZES), SIZES, strict=False):
            for number in range(before, size):
                with simsize.load_study(latest, db) as study:
                    study.fork(latest := f"fork-{number}").close()
            times = [
                seconds_to_delete(folder, db, f"gone-{size}-{n}", next(clusters)) for n in range(REPEATS)
            ]
            wall, processor = map(statistics.median, zip(*times, strict=True))
            walls.append(wall)
            print(f"| {size} | {wall:.3f} | {processor:.3f} | {wall / walls[0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
