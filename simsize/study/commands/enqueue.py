"""`enqueue`: giving a study points of one's own."""

import math

from simsize.spec.errors import InputError
from simsize.spec.grid import distinct_values, used_scenarios
from simsize.spec.ledger import Order
from simsize.spec.reading import arguments
from simsize.spec.reading.assumed import narrowed, placed
from simsize.spec.records import MAIN
from simsize.store import rounds
from simsize.study.handle import Handle
from simsize.study.source import no_simulator


def enqueue(handle: Handle, given: arguments.Designs, replicates: int, scenario: str | None) -> int:
    """Queue each design at every listed value of the assumptions that `given` does not fix."""
    snapshot = handle.snapshot()
    if not snapshot.simulator.fingerprint:
        raise no_simulator(handle.name)
    question = snapshot.question
    scenarios = [arguments.scenario_of(question, scenario)] if scenario else used_scenarios(question)
    orders = []
    for design, assumed in placed(question, given):
        fixed = [narrowed(one, assumed) for one in scenarios]
        for name in (p.name for one in fixed for p in one.varying if math.isinf(p.size)):
            raise InputError(
                f"{name} is a range. Give its value with the design, as in --design ...,{name}=VALUE."
            )
        orders += [Order(design, name, values, MAIN, replicates) for name, values in distinct_values(fixed)]
    handle.database.write(rounds.enqueue, snapshot, orders)
    return replicates * len(orders)
