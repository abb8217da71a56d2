"""Until its importers have moved."""

from simsize.spec.kinds import KINDS as KINDS
