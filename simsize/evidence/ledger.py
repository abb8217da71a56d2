"""What the store knows about a study, as frozen records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from simsize.evidence.batches import Job
from simsize.question.definition import Design
from simsize.records import Answer

# Why replicates are run. Only a method's count against the budget.
Purpose = Literal["method", "user", "verify", "sensitivity", "choose", "sweep"]
SEARCH: tuple[Purpose, ...] = ("method", "user")  # the purposes that make up a round


@dataclass(frozen=True)
class StudyState:
    """A study's one changing row. `epoch` rises with every change that makes a plan in progress stale."""

    id: int
    name: str
    seed: int
    budget: int
    asked: int  # replicates that methods have queued, run or not
    revision: int
    simulator: int
    round: int
    epoch: int
    finished: bool
    paused: bool
    planning_seconds: float
    file_path: str | None
    created: datetime


@dataclass(frozen=True)
class SimulatorVersion:
    """Versions with one `lineage` share their evidence: the user certified that the edits were harmless.

    `reads` has the local files that it read beyond its fingerprint, and grows as batches run. Unless
    `reads_complete`, some replicates were stored before that record began. `inputs` are the names that its
    signature can receive; None means any, or unknown. Without a `collation`, R sorts strings as each host does.
    `defaults` are its default arguments that are numbers or truth values, and None until they are known.
    """

    number: int
    fingerprint: str
    lineage: int
    block: int  # 1 unless the simulator is vectorised
    sources: Mapping[str, str] = field(repr=False)
    reads: Mapping[str, Mapping[str, Any]] | None = field(default=None, repr=False, compare=False)
    inputs: Sequence[str] | None = field(default=None, compare=False)
    collation: str | None = None
    reads_complete: bool = field(default=True, compare=False)
    defaults: Mapping[str, Any] | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Revision:
    """`file_text` is the study file, when the revision came from reading one."""

    number: int
    document: Mapping[str, Any]
    simulator: int
    author: str
    note: str
    created: datetime
    versions: Mapping[str, str]
    file_text: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Order:
    """Replicates to queue, at full inputs. `scenario` is only a label: the values identify the evidence."""

    design: Design
    scenario: str
    values: Mapping[str, Any]
    stream: str
    replicates: int
    ahead: int = 0  # as in `Request`


@dataclass(frozen=True)
class Task:
    """A claimed job. The study, `point` and `job.start` identify it."""

    point: int
    job: Job
    round: int = 0


@dataclass(frozen=True)
class Backlog:
    """Replicates in unfinished tasks, by purpose, and the slots of all live workers.

    `ahead` counts those that are queued or running, and that the next plan does not wait for.
    """

    queued: Mapping[str, int]
    running: Mapping[str, int]
    failed: Mapping[str, int]
    slots: int
    ahead: int = 0

    def open(self, purposes: tuple[Purpose, ...]) -> int:
        return sum(self.queued.get(purpose, 0) + self.running.get(purpose, 0) for purpose in purposes)

    def spent(self, study: StudyState) -> int:
        """The part of the budget that has been simulated."""
        return study.asked - self.open(("method",)) - self.failed.get("method", 0)


@dataclass(frozen=True)
class Progress:
    """How far a run has come, in replicates, over all its workers. `capped` says that it may stop before `total`."""

    done: int
    total: int
    round: int
    planning: bool
    paused: bool
    capped: bool = False


@dataclass(frozen=True)
class WorkerState:
    """One `run` or `worker` command, with a simulator process for each of its slots."""

    id: str
    host: str
    machine: str  # workers with the same one can see each other's processes
    pid: int
    started: float  # of the process, which tells it from a later one with the same pid
    slots: int
    alive: bool = True
    age: float = 0.0  # seconds from joining to its latest sign of life
    replicates: int = 0
    failed: int = 0
    seconds: float = 0.0  # spent simulating, over all slots


@dataclass(frozen=True)
class Message:
    """A distinct failure or warning: how often it came, and the first replicate that gave it."""

    kind: Literal["failure", "warning"]
    message: str
    count: int
    replicate: int
    trace: str = ""
    design: Design = field(default_factory=dict)
    scenario: str = ""
    stream: str = ""


@dataclass(frozen=True)
class EvidenceCounts:
    """The evidence behind an answer. `replicates` were simulated; `imported` ones are counted apart."""

    replicates: int = 0
    failed: int = 0
    imported: int = 0
    evaluations: int = 0
    messages: tuple[Message, ...] = ()


@dataclass(frozen=True)
class CandidateSet:
    """An answer as it was reported. It is `final` unless the search was still going on."""

    revision: int
    answer: Answer
    tally: EvidenceCounts
    spent: int
    budget: int
    final: bool
    number: int | None = None  # None until it is stored
    fit: int | None = None
    created: datetime | None = None
