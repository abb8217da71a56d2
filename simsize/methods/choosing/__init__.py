"""The procedure behind `choose`: test a design, and find a safer one if it is not confirmed.

Like a method it touches no database, so it is benchmarked on arrays. `testing` holds all that its guarantee rests
on. When to give up on a design (`attempts`) and where to go next (`safer`) affect only how often it succeeds.
"""

from simsize.methods.choosing.attempts import Attempt, Procedure, Replicates
from simsize.methods.choosing.safer import nearest_safer
from simsize.methods.choosing.testing import Claim, Test, claims_of

__all__ = ["Attempt", "Claim", "Procedure", "Replicates", "Test", "claims_of", "nearest_safer"]
